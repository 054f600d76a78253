//! Documents that read, move or remove each other's files, with stand-ins for the programs.

use super::arara::{folder, stand_in, starts, write_directives};
use crate::harness::Repo;

const FIGURE: &str = "mpost b.tex";
const PAPER: &str = "pdflatex a.tex";

/// `b.tex` makes `figure` out of `data`, and `a.tex` makes `a.pdf` out of `text` and `figure`.
fn paper_with_figure(directives: &str) -> Repo {
    let repo = folder(directives);
    write_directives(&repo, "b.tex", "metapost");
    stand_in(&repo, "mpost", "cat data > figure; echo > b.log");
    stand_in(&repo, "pdflatex", "cat text > a.pdf; if test -e figure; then cat figure >> a.pdf; fi");
    repo.sh("printf 1 > data; printf T > text");
    repo
}

#[test]
fn document_that_came_before_the_maker_of_what_it_reads_runs_on_the_next_call() {
    let repo = paper_with_figure("pdflatex");
    starts(&repo, "a b", 0, &[PAPER, FIGURE]);
    starts(&repo, "a b", 0, &[PAPER]);
    repo.write("data", "2");
    starts(&repo, "a b", 0, &[FIGURE]);
    starts(&repo, "a b", 0, &[PAPER]);
    starts(&repo, "a b", 0, &[]);
    repo.holds("a.pdf", "T2");
}

#[test]
fn file_that_was_moved_or_removed_is_so_again_once_it_is_back() {
    let repo = folder("move: {files: [draft], target: final}\nclean: {extensions: [log]}");
    for text in ["one", "two"] {
        repo.write("draft", text);
        repo.write("a.log", "");
        starts(&repo, "a", 0, &[]);
        repo.holds("final", text);
        assert!(!repo.exists("draft") && !repo.exists("a.log"));
        starts(&repo, "a", 0, &[]).says("up to date");
    }
}

#[test]
fn file_that_was_cleaned_away_is_made_again_for_its_reader() {
    let repo = paper_with_figure("pdflatex\nclean: {files: [figure]}");
    for (change, result) in [("true", "T1"), ("printf U > text", "U1"), ("printf 2 > data", "U2")] {
        repo.sh(change);
        starts(&repo, "b a", 0, &[FIGURE, PAPER]);
        repo.holds("a.pdf", result);
        assert!(!repo.exists("figure"));
        starts(&repo, "b a", 0, &[]);
    }
}

#[test]
fn file_that_was_cleaned_away_unread_stays_away() {
    let repo = paper_with_figure("pdflatex\nclean: {files: [b.log]}");
    starts(&repo, "b a", 0, &[FIGURE, PAPER]);
    repo.write("text", "U");
    starts(&repo, "b a", 0, &[PAPER]);
    starts(&repo, "b a", 0, &[]);
}

#[test]
fn file_that_an_earlier_document_removed_is_made_again() {
    let repo = paper_with_figure("clean: {files: [figure]}");
    starts(&repo, "b", 0, &[FIGURE]);
    starts(&repo, "a b", 0, &[FIGURE]);
    repo.holds("figure", "1");
}
