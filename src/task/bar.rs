//! A task's progress on standard error: a bar on a terminal, and otherwise a line now and then.

use std::{
    io::Write,
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tilefleet_core::task::Action;

const LINE_PAUSE: Duration = Duration::from_secs(10);

pub struct Bar {
    drawn: ProgressBar,
    action: Action,
    last_line: Instant,
}

impl Bar {
    pub fn new(action: Action) -> Self {
        let template = match action {
            Action::Seed => "{bar:30} {human_pos}/{human_len} tiles, {eta} left  {wide_msg}",
            Action::Purge => "{bar:30} {elapsed}  {wide_msg}",
        };
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let drawn = ProgressBar::new(1).with_style(style).with_finish(ProgressFinish::AndClear);
        drawn.enable_steady_tick(Duration::from_millis(250));
        Self { drawn, action, last_line: Instant::now() }
    }

    pub fn show(&mut self, done: u64, tiles: u64, note: &str) {
        // It comes from the network, and must not steer the terminal.
        let note = note.replace(char::is_control, " ");
        let is_news = !note.is_empty() && note != self.drawn.message();
        let is_due = self.action == Action::Seed && self.last_line.elapsed() > LINE_PAUSE;
        if self.drawn.is_hidden() && (is_news || is_due) {
            self.last_line = Instant::now();
            let _ = writeln!(std::io::stderr(), "{}", format!("{done} of {tiles} tiles done. {note}").trim_end());
        }
        self.drawn.set_length(tiles.max(1));
        self.drawn.set_position(done);
        self.drawn.set_message(note);
    }
}
