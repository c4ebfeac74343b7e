-- Has wrk replay the paths in a file, one a line: wrk -s replay.lua URL -- paths.txt
local paths, at = {}, 0
local threads = 0

function setup(thread)
  threads = threads + 1
  thread:set("seed", threads)
end

function init(arguments)
  assert(arguments[1], "name the file of paths after --")
  for line in io.lines(arguments[1]) do
    paths[#paths + 1] = line:match("/%S*")
  end
  assert(#paths > 0, arguments[1] .. " has no paths")
  -- Threads start apart, or each would hit what another has just fetched.
  at = math.floor(seed * 0.618 % 1 * #paths)
end

function request()
  at = at % #paths + 1
  return wrk.format("GET", paths[at], {["Accept-Encoding"] = "gzip"})
end
