//! The line and headers of a request with no body, and those of its reply (RFC 9112).

use std::{cell::RefCell, mem::MaybeUninit, time::SystemTime};

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header, response::Parts},
    response::Response,
};

use crate::http::reply;

pub(super) const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_URL_BYTES: usize = 16 << 10;
/// As many as hyper takes.
const MAX_HEADERS: usize = 100;

pub(super) enum Parsed {
    Unfinished,
    /// With the length of its head.
    Plain(Request, usize),
    /// It has a body, is unusual, or is malformed.
    ForHyper,
    Refused(Oversized),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Oversized {
    Url,
    Headers,
    Body(usize),
}

impl Oversized {
    pub fn check_url(bytes: usize) -> Result<(), Self> {
        if bytes > MAX_URL_BYTES { Err(Self::Url) } else { Ok(()) }
    }

    pub fn reply(self) -> Response {
        let (status, message) = match self {
            Self::Url => (StatusCode::URI_TOO_LONG, format!("the URL is longer than {} KiB", MAX_URL_BYTES >> 10)),
            Self::Headers => (
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                format!("the request has more than {MAX_HEADERS} headers, or more than {} KiB", MAX_HEAD_BYTES >> 10),
            ),
            Self::Body(most) => (StatusCode::PAYLOAD_TOO_LARGE, format!("the body is longer than {most} bytes")),
        };
        reply::error(status, &message)
    }
}

/// Whether the bytes from `old` on can change what `parse` said. Parsing after each would let a trickle cost much.
pub(super) fn is_worth_parsing(input: &[u8], old: usize) -> bool {
    let new = &input[old.saturating_sub(2)..];
    old == 0
        || [MAX_URL_BYTES + 64, MAX_HEAD_BYTES].iter().any(|limit| (old..input.len()).contains(limit))
        || new.windows(2).any(|pair| pair == b"\n\n")
        || new.windows(3).any(|three| three == b"\n\r\n")
}

pub(super) fn parse(input: &[u8]) -> Parsed {
    let mut lines = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut raw = httparse::Request::new(&mut []);
    let status = raw.parse_with_uninit_headers(&input[..input.len().min(MAX_HEAD_BYTES)], &mut lines);
    let unfinished_url = || raw.method.map_or(0, |method| input.len().saturating_sub(method.len() + 1));
    let url_bytes = raw.path.map_or_else(|| if status.is_ok() { unfinished_url() } else { 0 }, str::len);
    if let Err(oversized) = Oversized::check_url(url_bytes) {
        return Parsed::Refused(oversized);
    }
    match status {
        Ok(httparse::Status::Complete(length)) => {
            plain(&raw).map_or(Parsed::ForHyper, |request| Parsed::Plain(request, length))
        }
        Ok(httparse::Status::Partial) if input.len() <= MAX_HEAD_BYTES => Parsed::Unfinished,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => Parsed::Refused(Oversized::Headers),
        Err(_) => Parsed::ForHyper,
    }
}

/// `None` unless it is beyond doubt that the next request starts where this head ends.
fn plain(raw: &httparse::Request) -> Option<Request> {
    let mut request = Request::new(Body::empty());
    *request.method_mut() = match raw.method? {
        "GET" => Method::GET,
        "HEAD" => Method::HEAD,
        "OPTIONS" => Method::OPTIONS,
        _ => return None,
    };
    *request.uri_mut() = raw.path.filter(|path| path.starts_with('/'))?.parse().ok()?;
    *request.version_mut() = if raw.version? == 0 { Version::HTTP_10 } else { Version::HTTP_11 };
    let headers = request.headers_mut();
    headers.reserve(raw.headers.len());
    for line in &*raw.headers {
        let name = HeaderName::from_bytes(line.name.as_bytes()).ok()?;
        if name == header::TRANSFER_ENCODING || (name == header::CONTENT_LENGTH && line.value != b"0") {
            return None;
        }
        headers.append(name, HeaderValue::from_bytes(line.value).ok()?);
    }
    Some(request)
}

/// What a request decides about the form of its reply.
#[derive(Clone, Copy)]
pub(super) struct Form {
    pub is_head: bool,
    pub is_http_10: bool,
    pub is_last: bool,
}

impl Form {
    pub const REFUSAL: Self = Self { is_head: false, is_http_10: false, is_last: true };

    pub fn of(request: &Request) -> Self {
        let is_http_10 = request.version() == Version::HTTP_10;
        let headers = request.headers();
        let is_last = has_option(headers, "close") || (is_http_10 && !has_option(headers, "keep-alive"));
        Self { is_head: request.method() == Method::HEAD, is_http_10, is_last }
    }
}

pub(super) fn has_option(headers: &HeaderMap, option: &str) -> bool {
    reply::items(headers, &header::CONNECTION).any(|item| item.eq_ignore_ascii_case(option))
}

pub(super) fn may_have_body(status: StatusCode) -> bool {
    ![StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&status)
}

pub(super) fn write(reply: &Parts, body_bytes: usize, form: Form) -> Vec<u8> {
    let mut head = Vec::with_capacity(512);
    let mut put = |parts: &[&[u8]]| parts.iter().for_each(|part| head.extend_from_slice(part));
    let (status, version) = (reply.status, if form.is_http_10 { b"HTTP/1.0 " } else { b"HTTP/1.1 " });
    put(&[version, status.as_str().as_bytes(), b" ", status.canonical_reason().unwrap_or("").as_bytes(), b"\r\n"]);
    let mut digits = itoa::Buffer::new();
    let mut length = digits.format(body_bytes).as_bytes();
    for (name, value) in &reply.headers {
        if name == header::CONTENT_LENGTH {
            // A router has already taken the body out of its reply to HEAD.
            length = if form.is_head { value.as_bytes() } else { length };
        } else if name != header::CONNECTION {
            put(&[name.as_ref(), b": ", value.as_bytes(), b"\r\n"]);
        }
    }
    if may_have_body(status) {
        put(&[b"content-length: ", length, b"\r\n"]);
    }
    if form.is_last {
        put(&[b"connection: close\r\n"]);
    } else if form.is_http_10 {
        put(&[b"connection: keep-alive\r\n"]);
    }
    with_date(|date| put(&[b"date: ", date.as_bytes(), b"\r\n\r\n"]));
    head
}

fn with_date(write: impl FnOnce(&str)) {
    thread_local!(static DATE: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
    let second = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    DATE.with_borrow_mut(|date| {
        if date.0 != second {
            *date = (second, httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(second)));
        }
        write(&date.1);
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What comes of `input` if it arrives `step` bytes at a time.
    fn verdict(input: &str, step: usize) -> String {
        let input = input.as_bytes();
        let pieces = (0..input.len()).step_by(step).map(|old| (&input[..input.len().min(old + step)], old));
        let mut parsed = pieces.filter(|(sofar, old)| is_worth_parsing(sofar, *old)).map(|(sofar, _)| parse(sofar));
        match parsed.find(|parsed| !matches!(parsed, Parsed::Unfinished)) {
            Some(Parsed::Plain(_, length)) => format!("plain, {} left", input.len() - length),
            Some(Parsed::Refused(oversized)) => format!("{oversized:?}"),
            Some(Parsed::ForHyper) => "hyper".into(),
            Some(Parsed::Unfinished) | None => "unfinished".into(),
        }
    }

    #[test]
    fn only_a_request_that_surely_has_no_body_is_plain_however_it_is_cut_up() {
        let get = |headers: &str| format!("GET / HTTP/1.1\r\n{headers}\r\n");
        let url = |bytes: usize| format!("GET /{}", "a".repeat(bytes - 1));
        for (input, expected) in [
            (get("Host: t\r\n") + "GET", "plain, 3 left"),
            (get("Content-Length: 0\r\n"), "plain, 0 left"),
            ("\r\nHEAD /?a HTTP/1.0\nA: b\n\n".into(), "plain, 0 left"),
            (url(MAX_URL_BYTES) + " HTTP/1.1\r\n\r\n", "plain, 0 left"),
            ("GET / HTTP/1.1\r\nHost: t\r\n".into(), "unfinished"),
            (get("Content-Length: 1\r\n"), "hyper"),
            (get("Content-Length: 0\r\ncontent-LENGTH: 5\r\n"), "hyper"),
            (get("Content-Length: +0\r\n"), "hyper"),
            (get("Content-Length : 5\r\n"), "hyper"),
            (get("Transfer-Encoding: identity\r\n"), "hyper"),
            (get("A: b\r\n Content-Length: 5\r\n"), "hyper"),
            (get("A: b\rContent-Length: 5\r\n"), "hyper"),
            ("POST / HTTP/1.1\r\n\r\n".into(), "hyper"),
            ("GET http://t/ HTTP/1.1\r\n\r\n".into(), "hyper"),
            ("GET / HTTP/2.0\r\n\r\n".into(), "hyper"),
            ("\x16\x03\x01".into(), "hyper"),
            (url(MAX_URL_BYTES + 1) + " HTTP/1.1\r\n\r\n", "Url"),
            (url(MAX_URL_BYTES + 100), "Url"),
            (get(&"A: b\r\n".repeat(MAX_HEADERS + 1)), "Headers"),
            (get(&format!("A: {}\r\n", "b".repeat(MAX_HEAD_BYTES))), "Headers"),
        ] {
            for step in [1, 2, 3, 1000, usize::MAX / 2] {
                assert_eq!(verdict(&input, step), expected, "{input:.80?} by {step}");
            }
        }
    }
}
