//! What `tune` found, as JSON, and in the words and tables that the terminal and the page share.

use hotroot::SketchKind;
use serde_json::{Value, json};

use super::advice::Advice;
use super::trial::{Setting, Trial};
use crate::output::{aligned, bytes, count, percent};
use crate::race::PEER_NAMES;

impl Advice<'_> {
    fn timed(&self, setting: Setting) -> Option<&Trial> {
        self.timed.iter().find(|t| t.setting == setting)
    }

    fn keeps_default(&self) -> bool {
        self.recommended.setting == self.sweep.default.setting
    }

    pub fn fields(&self) -> Value {
        let (sweep, best) = (&self.sweep, self.recommended);
        let of = |trial: &Trial| self.trial_fields(trial);
        let time = self.timed(best.setting).unwrap_or(&best).ns_per_lookup;
        let is_tied = |t: &&Trial| (t.ns_per_lookup / time - 1.0).abs() <= self.noise;
        let peers = PEER_NAMES.iter().zip(&self.peers);
        let peers = peers.map(|(name, peer)| {
            let (time, memory) = (peer.ns_per_lookup, peer.memory_bytes);
            json!({ "name": name, "ns_per_lookup": time, "memory_bytes": memory })
        });
        json!({
            "lookup": self.args.plan.lookup(), "entries": self.entries, "capacity": self.args.cache,
            "trials": Value::from_iter(sweep.trials.iter().map(of)), "exact": of(&sweep.exact),
            "default": of(&sweep.default), "smallest": of(&sweep.smallest),
            "recommended": of(&best), "keep_default": self.keeps_default(), "noise": self.noise,
            "tied_settings": self.timed.iter().filter(is_tied).count(),
            "peers": Value::from_iter(peers), "recall_keys": self.recall_keys,
        })
    }

    fn trial_fields(&self, trial: &Trial) -> Value {
        let mut fields = json!(trial.setting);
        fields["sketch_bytes"] = trial.setting.sketch_bytes().into();
        fields["recall"] = trial.recall.into();
        if self.args.cache.is_some() {
            fields["hit_ratio"] = trial.hits.into();
        } else {
            fields["front_capacity"] = trial.setting.front.unwrap_or(self.entries).into();
            fields["front_hit_ratio"] = trial.hits.into();
            fields["estimate_error"] = trial.estimate_error.into();
            fields["mean_depth"] = trial.mean_depth.into();
        }
        if let Some(timed) = self.timed(trial.setting) {
            fields["ns_per_lookup"] = timed.ns_per_lookup.into();
            fields["memory_bytes"] = timed.memory_bytes.into();
            fields["timed_hit_ratio"] = timed.hits.into();
        }
        fields
    }

    /// The name of the figure by which sketches are compared, and its value for `trial`.
    pub fn measure(&self, trial: &Trial) -> (&'static str, f64) {
        match (self.sweep.by_depth, self.args.cache) {
            (true, _) => ("mean depth", trial.mean_depth),
            (_, Some(_)) => ("% cache hits", trial.hits * 100.0),
            (_, None) => ("% front hits", trial.hits * 100.0),
        }
    }

    fn score(&self, trial: &Trial) -> String {
        format!("{:.2} ({})", self.measure(trial).1, percent(trial.recall))
    }

    /// What width and depth buy: a row for each kind and depth, and a column for each width.
    pub fn shapes(&self) -> String {
        let (sweep, small) = (&self.sweep, self.sweep.smallest.setting);
        let widths = sweep.grid[0].iter().map(|t| count(t.setting.width) + "|");
        let mut rows = vec![format!("width|{}", String::from_iter(widths))];
        for row in &sweep.grid {
            let Setting { sketch, depth, .. } = row[0].setting;
            let scores = String::from_iter(row.iter().map(|trial| self.score(trial) + "|"));
            rows.push(format!("{sketch}, depth {depth}|{scores}"));
        }
        let (table, hottest) = (aligned(&rows), self.recall_keys);
        let name = self.measure(&sweep.exact).0;
        let (half_life, front) = (count(small.half_life), small.front.map(count));
        let front = front.map_or(String::new(), |size| format!(" and a front of {size}"));
        let (sketch, width, depth) = (small.sketch, count(small.width), small.depth);
        let (size, nearly) = (bytes(small.sketch_bytes()), self.score(&sweep.smallest));
        format!(
            "What width and depth buy in {name}, with a half-life of {half_life}{front}.\n\
             In brackets is the recall: how many of the {hottest} hottest keys were known \
             beforehand.\n\n{table}\n\
             The smallest sketch that is nearly best is {sketch}, {width} by {depth}, in {size}.\n\
             It gets {nearly}, where exact counts get {}.\n",
            self.score(&sweep.exact)
        )
    }

    pub fn timings(&self) -> String {
        let name = self.measure(&self.sweep.exact).0;
        let mut rows = vec![format!(
            "sketch|width|depth|half-life|front|{name}|memory|ns a lookup"
        )];
        for trial in &self.timed {
            let (setting, score, role) = (trial.setting, self.score(trial), self.role(trial));
            let (width, half_life) = (count(setting.width), count(setting.half_life));
            let shape = format!("{}|{width}|{}|{half_life}", setting.sketch, setting.depth);
            let front = setting.front.map_or("all".to_owned(), count);
            let (memory, time) = (bytes(trial.memory_bytes), trial.ns_per_lookup);
            rows.push(format!("{shape}|{front}|{score}|{memory}|{time:.1}|{role}"));
        }
        for (name, peer) in PEER_NAMES.iter().zip(&self.peers) {
            let (memory, time) = (bytes(peer.memory_bytes), peer.ns_per_lookup);
            rows.push(format!("{name}||||||{memory}|{time:.1}"));
        }
        let legend = "Timed on accesses that the table has not seen. Times vary from run to run.";
        format!("{legend}\n\n{}", aligned(&rows))
    }

    pub fn role(&self, trial: &Trial) -> &'static str {
        match trial.setting {
            setting if setting == self.sweep.default.setting => "default",
            setting if setting == self.recommended.setting => "recommended",
            _ => "",
        }
    }

    /// The advice, as the builder's calls and as the flags of `replay` that mean the same.
    pub fn verdict(&self) -> String {
        let (best, noise) = (self.recommended.setting, percent(self.noise));
        let mut calls = match self.args.cache {
            Some(capacity) => format!("let cache = Cache::builder().max_capacity({capacity})"),
            None => "let map = AdaptiveMap::builder()".to_owned(),
        };
        let (kind, mut flags) = (SketchKind::from(best.sketch), best.sketch.to_string());
        if let Some(front) = best.front {
            calls += &format!(".front_capacity({front})");
            flags += &format!(" --front-capacity {front}");
        }
        // The default's numbers are not printed: if set, they would not follow the table's size.
        if self.keeps_default() {
            let why = match self.args.cache {
                Some(_) => "the sketch has no say in a cache's hits".to_owned(),
                None => format!("no setting beats it by more than the noise of {noise} in time"),
            };
            return format!("Keep the default: {why}.\n\n{calls}.build()?;\n");
        }
        let why = match self.sweep.shortlist[0].setting == self.sweep.default.setting {
            true => "beats the default by more than the noise",
            false => "is the best within --max-memory",
        };
        let (width, depth, half_life) = (best.width, best.depth, best.half_life);
        format!(
            "The recommended setting {why}.\n\n\
             // For `hotroot replay`: --sketch {flags} --sketch-width {width} \
             --sketch-depth {depth} --half-life {half_life}\n\
             {calls}\n    .sketch(SketchKind::{kind:?})\n    .sketch_width({width})\n    \
             .sketch_depth({depth})\n    .half_life({half_life})\n    .build()?;\n"
        )
    }
}
