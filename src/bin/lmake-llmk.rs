fn main() -> std::process::ExitCode {
    lmake_client::llmk()
}
