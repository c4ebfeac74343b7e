//! Writes XML in which any text stays text.

use std::fmt::Display;

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::Response,
};
use quick_xml::{
    Writer,
    events::{BytesDecl, BytesEnd, BytesStart, BytesText, Event},
};

use super::reply;

pub(super) const MEDIA_TYPE: &str = "text/xml; charset=utf-8";
pub(super) const XLINK: (&str, &str) = ("xmlns:xlink", "http://www.w3.org/1999/xlink");
pub(super) const XSI: (&str, &str) = ("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance");

type Attributes<'a> = &'a [(&'static str, &'a str)];

pub(super) struct Xml(Writer<Vec<u8>>);

impl Xml {
    pub fn document(write: impl FnOnce(&mut Self)) -> Vec<u8> {
        let mut xml = Self(Writer::new_with_indent(Vec::new(), b' ', 1));
        xml.write(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)));
        write(&mut xml);
        xml.0.into_inner()
    }

    pub fn doctype(&mut self, declaration: &'static str) {
        self.write(Event::DocType(BytesText::from_escaped(declaration)));
    }

    pub fn element(&mut self, name: &'static str, attributes: Attributes, children: impl FnOnce(&mut Self)) {
        self.write(Event::Start(start(name, attributes)));
        children(self);
        self.write(Event::End(BytesEnd::new(name)));
    }

    pub fn empty(&mut self, name: &'static str, attributes: Attributes) {
        self.write(Event::Empty(start(name, attributes)));
    }

    pub fn text(&mut self, name: &'static str, text: impl Display) {
        self.text_with(name, &[], text);
    }

    pub fn text_with(&mut self, name: &'static str, attributes: Attributes, text: impl Display) {
        self.element(name, attributes, |xml| xml.write(Event::Text(BytesText::new(&legal(&text.to_string())))));
    }

    fn write(&mut self, event: Event) {
        self.0.write_event(event).expect("writing to memory cannot fail");
    }
}

pub(super) fn error(status: StatusCode, write: impl FnOnce(&mut Xml)) -> Response {
    let mut response = reply::error(status, &String::from_utf8_lossy(&Xml::document(write)));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    response
}

fn start(name: &'static str, attributes: Attributes) -> BytesStart<'static> {
    let mut start = BytesStart::new(name);
    for (key, value) in attributes {
        start.push_attribute((*key, legal(value).as_str()));
    }
    start
}

/// XML 1.0 has no way to write these characters, not even escaped (2.2).
fn legal(text: &str) -> String {
    text.replace(
        |c| matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}'),
        "\u{fffd}",
    )
}
