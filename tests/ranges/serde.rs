//! The stored form, which later releases must still read.

use std::ops::Bound::{self, Excluded, Included};

use hotroot::RangeMap;

type Bounds = (Bound<i32>, Bound<i32>);

/// Every kind of bound at each end, and two ranges that start at one key.
const STORED: &str = concat!(
    r#"[[["Unbounded",{"Excluded":0}],"a"],"#,
    r#"[[{"Included":5},{"Included":5}],"b"],"#,
    r#"[[{"Excluded":5},{"Excluded":9}],"b"],"#,
    r#"[[{"Included":10},"Unbounded"],"c"]]"#,
);

#[test]
fn the_stored_form_is_a_plain_list_of_ranges_and_values() {
    let map = RangeMap::<i32, String>::new();
    map.insert(10.., "c".into());
    map.insert((Excluded(5), Excluded(9)), "b".into());
    map.insert(5..=5, "b".into());
    map.insert(..0, "a".into());
    let written = [
        serde_json::to_string(&map),
        serde_json::to_string(&map.view()),
        serde_json::to_string(&*map.view()),
        serde_json::to_string(&map.snapshot()),
    ];
    assert_eq!(written.map(Result::unwrap), [STORED; 4]);

    let read: RangeMap<i32, String> = serde_json::from_str(STORED).unwrap();
    assert_eq!(read.view(), map.view());
    let list: Vec<(Bounds, &str)> = serde_json::from_str(STORED).unwrap();
    assert_eq!(list[1], ((Included(5), Included(5)), "b"));
    map.clear();
    assert_eq!(serde_json::to_string(&map).unwrap(), "[]");
}

#[test]
fn a_later_range_overwrites_an_earlier_one() {
    let text = r#"[[[{"Included":5},"Unbounded"],1],[[{"Included":0},{"Excluded":7}],2]]"#;
    let map: RangeMap<u8, u8> = serde_json::from_str(text).unwrap();
    assert_eq!([6, 7].map(|key| map.get(&key)), [Some(2), Some(1)]);
}

#[test]
fn other_shapes_are_refused() {
    for text in [
        "{}",
        "[[[0,5],1]]",
        r#"[[["Unbounded"],1]]"#,
        r#"[[["Unbounded","Unbounded"]]]"#,
        r#"[[["Unbounded",{"Open":5}],1]]"#,
    ] {
        assert!(
            serde_json::from_str::<RangeMap<u8, u8>>(text).is_err(),
            "{text}"
        );
    }
}
