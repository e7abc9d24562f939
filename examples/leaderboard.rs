//! A leaderboard that answers "what place am I?" and "who is around me?" in logarithmic time.

use std::cmp::Reverse;

use hotroot::AdaptiveMap;

/// Best score first, and the lower player number among equals.
type Standing = (Reverse<u32>, u32);

fn main() {
    let score_of = |player: u32| player.wrapping_mul(2_654_435_761) % 1_000_000;
    let board: AdaptiveMap<Standing, String> = (0..100_000)
        .map(|player| {
            (
                (Reverse(score_of(player)), player),
                format!("player-{player}"),
            )
        })
        .collect();

    let old = (Reverse(score_of(42)), 42);
    println!("player-42 is in place {}", board.view().rank(&old) + 1);

    // One batch, so that nobody sees the player twice or not at all.
    let new = (Reverse(999_900), 42);
    board.batch(|batch| {
        if let Some(name) = batch.remove(&old) {
            batch.insert(new, name);
        }
    });

    let view = board.view();
    let rank = view.rank(&new);
    println!("after a good game:");
    for place in rank.saturating_sub(2)..=rank + 2 {
        if let Some(((Reverse(score), _), name)) = view.select(place) {
            println!("{:>6}. {name:<14} {score}", place + 1);
        }
    }
    println!(
        "{} players have 990000 or more",
        view.range_count(..=(Reverse(990_000), u32::MAX))
    );
}
