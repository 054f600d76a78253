//! The console on a pseudo-terminal: colours, the background probe and the progress line.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Child;

use nix::fcntl::OFlag;
use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};

use crate::harness::{COPY, Repo, wait_for};

const COLORS: &str = "lmake.config.colors.ok = ((1, 2, 3), (4, 5, 6))\n";
const OK_ON_LIGHT: &str = "\x1b[38;2;1;2;3mdone";
const OK_ON_DARK: &str = "\x1b[38;2;4;5;6mdone";
const BACKGROUND_QUESTION: &str = "\x1b]11;?";
const LAST_QUESTION: &str = "\x1b[c";
const LAST_ANSWER: &str = "\x1b[?62;22c";

/// A shell script that has a terminal to itself.
pub struct Terminal {
    master: PtyMaster,
    shell: Child,
    screen: String,
}

impl Terminal {
    pub fn start(repo: &Repo, script: &str) -> Self {
        let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let mut options = OpenOptions::new();
        let slave =
            options.read(true).write(true).custom_flags(libc::O_NOCTTY).open(ptsname_r(&master).unwrap());
        let slave: File = slave.unwrap();
        let mut command = repo.command("bash");
        command.args(["-c", &format!("trap : INT; {script}; echo \"[exit $?]\"")]);
        command.env("TERM", "xterm").env_remove("NO_COLOR").env_remove("COLORFGBG");
        command.stdin(slave.try_clone().unwrap()).stdout(slave.try_clone().unwrap()).stderr(slave);
        // SAFETY: both calls are async-signal-safe, and take no pointer.
        unsafe {
            command.pre_exec(|| {
                libc::setsid();
                libc::ioctl(libc::STDIN_FILENO, libc::TIOCSCTTY, 0);
                Ok(())
            })
        };
        Self { master, shell: command.spawn().unwrap(), screen: String::new() }
    }

    #[track_caller]
    pub fn wait_to_show(&mut self, text: &str) {
        wait_for(&format!("the terminal to show {text:?}"), || {
            if poll(&mut [PollFd::new(self.master.as_fd(), PollFlags::POLLIN)], 100_u8) == Ok(1) {
                let mut bytes = [0; 4096];
                let size = self.master.read(&mut bytes).unwrap_or(0);
                self.screen += &String::from_utf8_lossy(&bytes[..size]);
                assert!(size > 0 || self.screen.contains(text), "no {text:?} in {:?}", self.screen);
            }
            self.screen.contains(text)
        });
    }

    pub fn send(&mut self, text: &str) {
        self.master.write_all(text.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn finish(mut self, code: u8) -> String {
        self.wait_to_show(&format!("[exit {code}]"));
        std::mem::take(&mut self.screen)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.shell.kill();
        let _ = self.shell.wait();
    }
}

#[test]
fn colours_follow_the_background_that_the_terminal_reports() {
    let repo = Repo::with(&format!("{COLORS}{COPY}"), &[("a", "")]);
    for (text, background, expected) in
        [("00/00/00", "ff/ff/ff", OK_ON_LIGHT), ("ff/ff/ff", "10/10/10", OK_ON_DARK)]
    {
        repo.write("a", background);
        let mut terminal = Terminal::start(&repo, "lmake a.copy");
        terminal.wait_to_show(LAST_QUESTION);
        terminal.send(&format!("\x1b]10;rgb:{text}\x1b\\\x1b]11;rgb:{background}\x07{LAST_ANSWER}"));
        let screen = terminal.finish(0);
        assert!(screen.contains(expected) && !screen.contains("rgb:"), "{screen:?}");
        assert!(!repo.read("LMAKE/last_output").contains('\x1b'));
    }
}

#[test]
fn silent_terminal_gets_dark_colours_and_keeps_what_the_user_types() {
    let repo = Repo::with(&format!("{COLORS}{COPY}"), &[("a", ""), ("b", "")]);
    let mut during = Terminal::start(&repo, "lmake a.copy; read line; echo \"<$line>\"");
    during.wait_to_show(LAST_QUESTION);
    during.send("ls\n");
    let screen = during.finish(0);
    assert!(screen.contains(OK_ON_DARK) && screen.contains("<ls>"), "{screen:?}");

    let mut before =
        Terminal::start(&repo, "read; COLORFGBG='0;15' lmake b.copy; read line; echo \"<$line>\"");
    before.send("\ntyped ahead\n");
    let screen = before.finish(0);
    assert!(screen.contains(OK_ON_LIGHT) && screen.contains("<typed ahead>"), "{screen:?}");
}

#[test]
fn terminal_is_not_probed_when_no_colour_is_needed() {
    let repo = Repo::with(COPY, &[("a", ""), ("b", "")]);
    let script = "NO_COLOR=1 lmake a.copy && TERM=dumb lmake b.copy && lmake a.copy";
    let screen = Terminal::start(&repo, script).finish(0);
    assert!(screen.contains("done") && !screen.contains(BACKGROUND_QUESTION), "{screen:?}");
    assert!(!screen.contains("\x1b[38"), "{screen:?}");
}

#[test]
fn progress_line_gives_counts_and_the_eta_and_is_erased() {
    let repo = Repo::with(COPY, &[]);
    let gate = repo.gate("gate");
    repo.more_rules(&format!("class Slow(Rule):\n    target = 'slow'\n    cmd = '{}'", gate.wait()));
    let mut terminal = Terminal::start(&repo, "NO_COLOR=1 lmake slow.copy");
    terminal.wait_to_show("0 ended, 1 running, 1 waiting, ETA ");
    terminal.send("\x03");
    let screen = terminal.finish(130);
    let left: Vec<_> = screen.split("\r\n").filter_map(|line| line.rsplit("\r\x1b[K").next()).collect();
    assert!(left.iter().any(|line| line.starts_with("killed")), "{screen:?}");
    assert!(!left.iter().any(|line| line.contains("ETA")), "{screen:?}");
    assert!(!repo.read("LMAKE/last_output").contains("ETA"));
}

#[test]
fn knit_recipe_owns_the_terminal_and_tidies_up_after_ctrl_c() {
    let rules = "
        $ out:Q:
            test -t 0 && test -t 1 && read word < /dev/tty && echo \"got $$word\"
            trap 'echo tidied; exit 1' INT; touch out; echo waiting; while :; do sleep 0.02; done";
    let repo = Repo::with_knit_rules(rules, &[]);
    let mut terminal = Terminal::start(&repo, "lmake-knit");
    terminal.send("this\n");
    terminal.wait_to_show("got this");
    terminal.wait_to_show("waiting");
    terminal.send("\x03");
    assert!(terminal.finish(130).contains("tidied"));
    assert!(!repo.exists("out"));
}
