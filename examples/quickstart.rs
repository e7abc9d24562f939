//! Shares a table between threads, reads it with a skew, and shows what it learned.

use std::thread;

use hotroot::AdaptiveMap;

fn main() {
    let owners: AdaptiveMap<u64, String> = (0..100_000)
        .map(|id| (id, format!("shard-{}", id % 16)))
        .collect();
    println!("depth of key 4242 before: {:?}", owners.view().depth(&4242));

    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for request in 0..1_000_000 {
                    // Nine requests in ten are for one of eight keys.
                    let id = if request % 10 == 0 {
                        request / 10
                    } else {
                        4242 + request % 8 * 1000
                    };
                    assert!(owners.contains_key(&id));
                }
            });
        }
        // Writers never make the readers wait.
        owners.insert(4242, "shard-moved".to_owned());
    });

    // The worker would get to the last reads within milliseconds; this has them counted now.
    owners.maintain();
    let view = owners.view();
    println!("depth of key 4242 after:  {:?}", view.depth(&4242));
    println!("its owner: {:?}", view.get(&4242));
    println!("the next key: {:?}", view.successor(&4242));
    println!("hottest keys: {:?}", owners.hot_keys(3));
    println!(
        "reads that the front answered: {:.0}%",
        100.0 * owners.stats().front_hit_ratio()
    );
}
