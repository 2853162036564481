// It adds no header to an allocation, which matters with millions of small cache entries.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    layby::main()
}
