fn main() -> std::process::ExitCode {
    lmake_autodep::lcritical_barrier()
}
