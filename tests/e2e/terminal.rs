//! The console on a pseudo-terminal: colours, the background probe and the live area.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Child;

use nix::fcntl::OFlag;
use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};

use crate::harness::{COPY, Gate, Repo, lacks_tool, wait_for};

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
                nix::unistd::setsid()?;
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

    fn resize(&self, columns: u16, rows: u16) {
        let size = libc::winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
        // SAFETY: this request reads one `winsize`.
        assert_eq!(unsafe { libc::ioctl(self.master.as_raw_fd(), libc::TIOCSWINSZ, &size) }, 0);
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

/// What a terminal of endless size would be left showing.
fn picture(output: &str) -> String {
    let (mut lines, mut row, mut column) = (vec![Vec::new()], 0, 0);
    let mut characters = output.chars();
    while let Some(character) = characters.next() {
        match character {
            '\r' => column = 0,
            '\n' => row += 1,
            '\x1b' => {
                let rest = characters.as_str();
                let (sequence, rest) = rest.split_at(rest.find(char::is_alphabetic).unwrap() + 1);
                characters = rest.chars();
                match sequence.split_at(sequence.len() - 1) {
                    (count, "A") => row -= count[1..].parse::<usize>().unwrap(),
                    (_, "C") => column += 1,
                    (_, "K") => lines[row].truncate(column),
                    (_, "J") => {
                        lines[row].truncate(column);
                        lines.truncate(row + 1);
                    }
                    _ => {}
                }
            }
            _ => {
                let line = &mut lines[row];
                line.resize(line.len().max(column + 1), ' ');
                line[column] = character;
                column += 1;
            }
        }
        lines.resize(lines.len().max(row + 1), Vec::new());
    }
    lines.iter().map(String::from_iter).collect::<Vec<_>>().join("\n")
}

/// A job whose name ends in `.slow` waits at the gate.
fn slow_project() -> (Repo, Gate) {
    let repo = Repo::with(COPY, &[("a", "")]);
    let gate = repo.gate("gate");
    let rule = "class Slow(Rule):\n    target = '{Name:.*}.slow'\n    start_delay = 1000";
    repo.more_rules(&format!("{rule}\n    cmd = '{}'", gate.wait()));
    (repo, gate)
}

#[track_caller]
fn assert_no_area(picture: &str) {
    let is_trace = |line: &str| line.is_empty() || line.starts_with(' ') || line.contains("ETA");
    assert!(!picture.trim_end().lines().any(is_trace), "{picture}");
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
fn live_area_gives_counts_the_eta_and_running_jobs_and_goes_with_ctrl_c() {
    let (repo, _gate) = slow_project();
    let mut terminal = Terminal::start(&repo, "NO_COLOR=1 lmake -j 2 a.copy 日本語の名前.slow.copy");
    terminal.wait_to_show("1 done, 2 left (1 running), ETA ");
    terminal.wait_to_show("s Slow 日本語の名前.slow");
    terminal.resize(24, 10);
    terminal.wait_to_show("s 日...名前.slow");
    terminal.send("\x03");
    let screen = terminal.finish(130);
    assert!(!screen.contains("\x1b[0m") && picture(&screen).contains("\nkilled"), "{screen:?}");
    assert_no_area(&picture(&screen));
    assert!(!repo.read("LMAKE/last_output").contains("ETA"));
}

#[test]
fn live_area_goes_with_ctrl_z_and_comes_back_in_the_foreground() {
    let (repo, gate) = slow_project();
    let script = "set -m; NO_COLOR=1 lmake a.slow; echo paused; read; fg >/dev/null";
    let mut terminal = Terminal::start(&repo, script);
    terminal.wait_to_show("s Slow a.slow");
    terminal.send("\x1a");
    terminal.wait_to_show("paused");
    assert_no_area(picture(&std::mem::take(&mut terminal.screen)).trim_start_matches('\n'));
    terminal.send("\n");
    terminal.wait_to_show("s Slow a.slow");
    gate.open();
    assert_no_area(picture(&terminal.finish(0)).trim_start_matches('\n'));
}

#[test]
fn live_area_serves_knit_flows_and_spares_dumb_terminals() {
    let repo = Repo::with_knit_rules("$ out:V:\n    sh wait.sh", &[]);
    let gate = repo.gate("gate");
    repo.write("wait.sh", gate.wait());
    let mut dumb = Terminal::start(&repo, "TERM=dumb lmake");
    gate.reached();
    let mut terminal = Terminal::start(&repo, "lmake");
    terminal.wait_to_show("0 done, 1 left");
    dumb.send("\x03");
    assert!(!dumb.finish(130).contains('\x1b'));
    terminal.wait_to_show(" out\x1b[");
    gate.open();
    let picture = picture(&terminal.finish(0));
    let (notice, rest) = picture.split_once('\n').unwrap();
    assert!(notice.contains("waiting for another build"), "{picture}");
    assert_no_area(rest);
}

#[test]
fn live_area_leaves_nothing_behind_in_a_terminal_that_reflows() {
    if lacks_tool("tmux") {
        return;
    }
    let (repo, gate) = slow_project();
    let socket = repo.outside("tmux");
    let tmux = |command: &str| repo.sh(&format!("tmux -f /dev/null -S {socket} {command}")).stdout;
    let shows = |text: &str| wait_for(text, || tmux("capture-pane -p").contains(text));
    // The session ends by itself, should the test fail.
    let build = format!("lmake {}.slow; echo over; timeout 60 cat", "long".repeat(15));
    tmux(&format!("new-session -d -x 100 -y 20 'seq 20; echo before; {build}'"));
    for (size, text) in
        [("100 -y 20", "running"), ("20 -y 20", "0/1 ETA"), ("30 -y 5", "left, ETA"), ("90 -y 20", "[ ")]
    {
        tmux(&format!("resize-window -x {size}"));
        shows(text);
    }
    gate.open();
    shows("over");
    let history = tmux("capture-pane -p -J -S - \\; kill-server");
    assert!(history.contains("\n20\nbefore\ndone"), "{history}");
    assert_no_area(&history);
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
