fn main() -> std::process::ExitCode {
    lmake_server::serve()
}
