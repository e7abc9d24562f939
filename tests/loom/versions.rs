//! Publishing and freeing versions.

use hotroot::Recording;

use crate::harness::{Value, builder, model, race};

#[test]
fn read_races_publish() {
    model(2, || {
        let map = builder().recording(Recording::Off).build().unwrap();
        let writer = map.clone();
        race(
            move || writer.extend([(1, Value::new(10)), (2, Value::new(20))]),
            || {
                let view = map.view();
                let seen = [1, 2].map(|key| view.get(&key).map(Value::get));
                assert!(
                    matches!(seen, [None, None] | [Some(10), Some(20)]),
                    "{seen:?}"
                );
            },
        );
        assert_eq!(map.len(), 2);
    });
}
