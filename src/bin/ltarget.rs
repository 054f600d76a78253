fn main() -> std::process::ExitCode {
    lmake_autodep::ltarget()
}
