//! For a cache: what a job used around its checkout, though it is not tracked.

use lmake_proto::checksum::Checksum;
use lmake_proto::job::{Read, Seen};
use lmake_proto::neighbourhood::{Surroundings, content};
use lmake_proto::path::{as_path, below};
use lmake_proto::stamp::Status;

use super::Recorder;

impl Recorder<'_> {
    pub fn take_surroundings(&mut self) -> Surroundings {
        let mut surroundings = Surroundings { went_far: self.went_far, ..Surroundings::default() };
        let tree = &mut *self.resolver.tree;
        for access in std::mem::take(&mut self.neighbours).close(tree, None, |_| false) {
            let mut note = |name: Vec<u8>| {
                let content = content(&name, access.read == Read::Content);
                let is_as_seen = Seen::from(Status::following_links(as_path(&access.name))) == access.seen;
                surroundings
                    .neighbours
                    .push((name.into(), if is_as_seen { content } else { Checksum::UNKNOWN }));
            };
            // Every checkout has directories above it.
            if below(&access.name, &tree[tree.root].path).is_none() {
                note(access.name.to_vec());
            }
            if access.listed {
                note([&access.name[..], b"/"].concat());
            }
        }
        surroundings
    }
}
