// It adds no header to an allocation, which matters with millions of small cache entries, and it keeps
// little for each of the many disk threads.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    layby::main()
}
