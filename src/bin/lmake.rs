fn main() -> std::process::ExitCode {
    lmake_client::lmake(lmake_autodep::definitions)
}
