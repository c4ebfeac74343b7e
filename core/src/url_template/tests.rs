use super::*;

fn url(template: &str, value: &str) -> Result<String, TemplateError> {
    let bound = UrlTemplate::for_tiles(template, &[])?.bind(|name| (name == "V").then(|| value.into()))?;
    Ok(bound.of(Address { coord: Coord::new(3, 3, 5), rows: 8, ..Address::ORIGIN }))
}

#[test]
fn a_dimension_goes_in_its_placeholder_or_in_the_query_and_stays_text() {
    let dimensions = [("time".into(), "a/b&c#".into()), ("Level".into(), "1 m".into())];
    let template = UrlTemplate::for_tiles("http://h/{TIME}/{z}/{x}/{y}{r}.png#top", &["time", "Level"]).unwrap();
    let url =
        template.bind(|_| None).unwrap().of(Address { is_retina: true, dimensions: &dimensions, ..Address::ORIGIN });
    assert_eq!(url, "http://h/a%2Fb%26c%23/0/0/0@2x.png?Level=1%20m");
}

#[test]
fn placeholders_and_variables_are_filled_in() {
    for (template, value, expected) in [
        ("http://h/{z}/{x}/{y}.png", "", "http://h/3/3/5.png"),
        (" HTTP://h/{Z}/${x}/{-y}\n", "", "HTTP://h/3/3/2"),
        ("https://h/a{quadkey}", "", "https://h/a213"),
        ("http://h/{quadkey}?k=${V}", "a+b&c=/{z}\n", "http://h/213?k=a%2Bb%26c%3D%2F%7Bz%7D"),
        ("http://h/${V}/{quadkey}", "a/b?c", "http://h/a/b%3Fc/213"),
        ("http://${V}/{quadkey}", "maps:81", "http://maps:81/213"),
        ("http://me:${V}@h/{quadkey}", "p@ss", "http://me:p%40ss@h/213"),
    ] {
        assert_eq!(url(template, value).as_deref(), Ok(expected));
    }
}

#[test]
fn each_fault_has_its_cause() {
    use TemplateError::*;
    for (template, expected) in [
        ("h/{z}/{x}/{y}", Scheme),
        ("file:///{z}/{x}/{y}", Scheme),
        ("http://h/{x}/{y}", Missing("{z}")),
        ("http://h/{z}/{x}", Missing("{y}")),
        ("http://h/{z}/{x}/{y", Unbalanced),
        ("http://h/{z}/x}/{y}", Unbalanced),
        ("http://{s}.h/{z}/{x}/{y}", UnknownPlaceholder("s".into())),
        ("http://h{z}/{x}/{y}", Misplaced),
        ("http://h/#{z}/{x}/{y}", Misplaced),
        ("http://h/{quadkey}?${TILEFLEET_TOKEN}", Token),
        ("http://h/{quadkey}?$(KEY)", Parentheses),
        ("http://h/{quadkey}?${a b}", VariableName),
        ("http://h/{quadkey}?${OTHER}", Unset("OTHER".into())),
        ("http://${V}/{quadkey}", NotAHost("V".into())),
        ("http://h:port/{quadkey}", Malformed(url::ParseError::InvalidPort)),
    ] {
        assert_eq!(url(template, "evil/"), Err(expected), "{template}");
    }
}
