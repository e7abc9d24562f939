//! Saves the hot keys at shutdown, and starts warm from them the next time. Run it twice.
//!
//! The file is named by the first argument, or is `target/hot-keys.json`.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs, io};

use hotroot::AdaptiveMap;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Zipf};

fn main() -> Result<(), Box<dyn Error>> {
    let file = PathBuf::from(
        env::args_os()
            .nth(1)
            .unwrap_or("target/hot-keys.json".into()),
    );
    let pages: AdaptiveMap<String, u32> = (1..=200_000)
        .map(|page| (format!("/page/{page}"), page))
        .collect();

    // After loading, since only keys that are present can be made hot.
    match fs::read(&file) {
        Ok(saved) => match serde_json::from_slice::<Vec<(String, u64)>>(&saved) {
            Ok(hot_keys) => pages.warm(hot_keys),
            // The file only affects speed, so a bad one is no reason not to start.
            Err(error) => eprintln!("ignoring {}: {error}", file.display()),
        },
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            println!("no saved keys: starting cold")
        }
        Err(error) => eprintln!("ignoring {}: {error}", file.display()),
    }
    println!(
        "{} keys are hot before the first request",
        pages.stats().front_len
    );

    let random = Xoshiro256PlusPlus::seed_from_u64(std::process::id().into());
    for (served, page) in Zipf::new(200_000.0, 1.1)?
        .sample_iter(random)
        .take(1_000_000)
        .enumerate()
    {
        if served == 1000 {
            println!(
                "the front answered {:.0}% of the first 1000",
                100.0 * pages.stats().front_hit_ratio()
            );
        }
        pages.get(&format!("/page/{page}"));
    }

    pages.maintain();
    // Written beside the file and then renamed, so that a crash cannot leave half of it.
    let draft = file.with_extension("new");
    file.parent().map(fs::create_dir_all).transpose()?;
    fs::write(&draft, serde_json::to_vec(&pages.hot_keys(50_000))?)?;
    fs::rename(draft, &file)?;
    println!("saved the hot keys to {}", file.display());
    Ok(())
}
