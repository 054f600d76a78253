//! How a runner on another host and its server come to trust each other.
//!
//! `lmake-runner --remote ADDRESS` reads its `Secret` on its standard input, and connects. It sends the
//! ticket and its own proof, and the server answers with the other proof, as a runner that starts late may
//! find a stranger on that port. Then the runner sends its host's name in a frame, and the two talk as in
//! `job`, for one job. After the result come the job's stdout and stderr, each as frames of bytes that end
//! with an empty one. The runner exits once the server has closed the connection.

use std::fs::File;
use std::io::{self, Read};

pub const REMOTE_OPTION: &str = "--remote";
pub const OUTPUT_SUFFIXES: [&str; 2] = ["stdout", "stderr"];

/// They say which GPUs a batch system has granted, and so pass from the runner to its job.
pub const DEVICE_VARIABLES: [&str; 4] =
    ["CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL", "ZE_AFFINITY_MASK"];

/// 128 random bits, in hexadecimal.
pub type Token = [u8; 32];

pub fn random_token() -> io::Result<Token> {
    let mut bytes = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    let mut token = Token::default();
    token.copy_from_slice(format!("{:032x}", u128::from_le_bytes(bytes)).as_bytes());
    Ok(token)
}

/// Takes the same time wherever they differ.
pub fn is_same(one: &Token, other: &Token) -> bool {
    one.iter().zip(other).fold(0, |difference, (one, other)| std::hint::black_box(difference | (one ^ other)))
        == 0
}

#[derive(Clone, Copy)]
pub struct Secret {
    /// Says which job this is, and proves nothing.
    pub ticket: Token,
    pub runner_proof: Token,
    pub server_proof: Token,
}

impl Secret {
    pub fn new() -> io::Result<Self> {
        Ok(Self { ticket: random_token()?, runner_proof: random_token()?, server_proof: random_token()? })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [self.ticket, self.runner_proof, self.server_proof].concat()
    }

    pub fn read(source: &mut impl Read) -> io::Result<Self> {
        let mut tokens = [Token::default(); 3];
        source.read_exact(tokens.as_flattened_mut())?;
        let [ticket, runner_proof, server_proof] = tokens;
        Ok(Self { ticket, runner_proof, server_proof })
    }
}
