fn main() -> std::process::ExitCode {
    lmake_autodep::lcheck_deps()
}
