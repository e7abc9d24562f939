//! Loom models of the shipped code. Run them with `cargo loom`; `docs/loom.md` says what each guards.

#[cfg(hotroot_loom)]
mod cache;
#[cfg(hotroot_loom)]
mod cache_table;
#[cfg(hotroot_loom)]
mod freeing;
#[cfg(hotroot_loom)]
mod front;
#[cfg(hotroot_loom)]
mod harness;
#[cfg(hotroot_loom)]
mod recording;
#[cfg(hotroot_loom)]
mod routes;
#[cfg(hotroot_loom)]
mod upkeep;
#[cfg(hotroot_loom)]
mod versions;
#[cfg(hotroot_loom)]
mod watch;
#[cfg(hotroot_loom)]
mod worker;

// For the private modules that some models compile in, as no public call isolates their races.
#[cfg(hotroot_loom)]
#[allow(unused)]
#[path = "../../src/sync.rs"]
mod sync;
#[cfg(hotroot_loom)]
#[allow(unused)]
#[path = "../../src/unwind.rs"]
mod unwind;

#[cfg(not(hotroot_loom))]
#[test]
fn built_for_loom() {
    panic!(
        "no model ran, as this build lacks `--cfg hotroot_loom`. Run `cargo loom`. RUSTFLAGS, \
         CARGO_ENCODED_RUSTFLAGS and any `target.*.rustflags` setting override that alias's flags: \
         unset them, or add the flags in .cargo/config.toml to them"
    );
}
