-- wrk's script. Its arguments are a path with two %d, the first key, and how many keys there are.
-- It asks for them at random. With 0 keys, each request is for a new one.
local path, first, keys
local sent, requests = 0, {}

local function request_for(key)
  return "GET " .. path:format(key % 4096, math.floor(key / 4096)) .. " HTTP/1.1\r\nHost: tiles\r\n\r\n"
end

function init(args)
  path, first, keys = args[1], tonumber(args[2]), tonumber(args[3])
  for index = 1, keys do
    requests[index] = request_for(first + index - 1)
  end
end

function request()
  sent = sent + 1
  if keys == 0 then
    return request_for(first + sent)
  end
  return requests[math.random(keys)]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(("%d %d %d %d"):format(summary.requests, summary.bytes, failed, latency:percentile(99)))
end
