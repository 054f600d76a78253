//! The copy of a build's console in `LMAKE/outputs`, and the link `LMAKE/last_output`.

use lmake_proto::removal::OwnPath;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process;

use super::clock;
use super::page::Page;
use super::palette::Palette;

const FOLDER: &str = "outputs";
const KEPT_TRANSCRIPTS: usize = 100;

pub struct Transcript {
    pub page: Page,
    admin_directory: PathBuf,
    state: State,
}

enum State {
    /// Until the server has made `LMAKE/`, the page keeps what is said.
    Waiting,
    Open(File),
    Lost,
}

impl Transcript {
    pub fn new(admin_directory: PathBuf) -> Self {
        let page = Page::new(b"", Palette::default());
        Self { page, admin_directory, state: State::Waiting }
    }

    /// Nothing will be written.
    pub fn abandon(&mut self) {
        self.state = State::Lost;
    }

    pub fn open(&mut self) -> io::Result<()> {
        if !matches!(self.state, State::Waiting) {
            return Ok(());
        }
        self.state = State::Lost;
        // The server has answered, so it has claimed the directory.
        let admin_directory = OwnPath::trusted(&self.admin_directory);
        let folder = admin_directory.join(FOLDER);
        if make_room(&folder).is_err() {
            fs::create_dir_all(&folder)?;
        }
        let mut name = clock::date_and_time();
        let file = match File::create_new(folder.join(&name)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                name += &format!("_{}", process::id());
                File::create_new(folder.join(&name))
            }
            other => other,
        };
        self.state = State::Open(file?);
        // Renamed into place, so that the link is never missing while other clients race us.
        let new_link = folder.join(format!("{name}.link"));
        symlink(Path::new(FOLDER).join(name), &new_link)?;
        new_link.rename(&admin_directory.join("last_output"))
    }

    pub fn flush(&mut self) {
        match &mut self.state {
            State::Waiting => {}
            State::Open(file) => {
                // A full disk is the server's to report; the build must not end for its transcript.
                if file.write_all(&self.page.take()).is_err() {
                    self.state = State::Lost;
                }
            }
            State::Lost => drop(self.page.take()),
        }
    }
}

/// Removes the oldest transcripts, to leave room for one more.
fn make_room(folder: &OwnPath) -> io::Result<()> {
    let mut names: Vec<_> = fs::read_dir(folder)?.flatten().map(|entry| entry.file_name()).collect();
    names.retain(|name| name.as_encoded_bytes().first().is_some_and(u8::is_ascii_digit));
    names.sort_unstable();
    for name in names.iter().rev().skip(KEPT_TRANSCRIPTS - 1) {
        // Another client may have been quicker.
        let _ = folder.join(name).remove();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::console::Tone;

    #[test]
    fn only_the_latest_transcripts_are_kept() {
        let root = tempfile::tempdir().unwrap();
        for build in 0..KEPT_TRANSCRIPTS + 5 {
            let mut transcript = Transcript::new(root.path().join("LMAKE"));
            transcript.page.line(Tone::Ok, &build.to_string());
            transcript.open().unwrap();
            transcript.flush();
        }
        assert_eq!(fs::read_dir(root.path().join("LMAKE/outputs")).unwrap().count(), KEPT_TRANSCRIPTS);
        assert_eq!(fs::read_to_string(root.path().join("LMAKE/last_output")).unwrap(), "104\n");
    }
}
