// Precedes the attention kernels, and names their arguments.

fn first_query() -> u32 { return argument(0); }
fn queries() -> u32 { return argument(1); }
fn first_key() -> u32 { return argument(2); }
fn keys() -> u32 { return argument(3); }
fn heads() -> u32 { return argument(4); }
fn group() -> u32 { return argument(4) / argument(5); }
fn head_dim() -> u32 { return argument(6); }

// Where a head starts. Queries and keys count from the start of the band.
fn query_head(binding: u32, query: u32, head: u32) -> u32 {
    return windowed(binding, ((first_query() + query) * heads() + head) * head_dim());
}

fn key_head(binding: u32, key: u32, query_head: u32) -> u32 {
    return windowed(binding, ((first_key() + key) * argument(5) + query_head / group()) * head_dim());
}
