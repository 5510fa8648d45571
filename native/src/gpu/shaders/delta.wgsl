// Precedes the kernels of the delta rule, and names their arguments. Tokens count from the start of
// the span, and `head` is a value head.

fn first_token() -> u32 { return argument(0); }
fn tokens() -> u32 { return argument(1); }
fn key_heads() -> u32 { return argument(2); }
fn heads() -> u32 { return argument(3); }
fn key_dim() -> u32 { return argument(4); }
fn value_dim() -> u32 { return argument(5); }
fn chunk() -> u32 { return argument(6); }
fn group() -> u32 { return heads() / key_heads(); }

fn chunk_start(token: u32) -> u32 { return token / chunk() * chunk(); }
fn chunk_end(token: u32) -> u32 { return min(tokens(), chunk_start(token) + chunk()); }

// Where a head starts in a tensor of the whole sequence.
fn gate_at(binding: u32, token: u32, head: u32) -> u32 {
    return windowed(binding, (first_token() + token) * heads() + head);
}

fn key_at(binding: u32, token: u32, head: u32) -> u32 {
    return windowed(binding, ((first_token() + token) * key_heads() + head / group()) * key_dim());
}

fn value_at(binding: u32, token: u32, head: u32) -> u32 {
    return windowed(binding, ((first_token() + token) * heads() + head) * value_dim());
}

// Where a head starts in a buffer of the span alone, which has `width` entries for each.
fn scratch_at(token: u32, head: u32, width: u32) -> u32 {
    return (token * heads() + head) * width;
}

// Where a row of the state starts, among the states of the span's chunks.
fn boundary_at(token: u32, head: u32, row: u32) -> u32 {
    return (scratch_at(token / chunk(), head, key_dim()) + row) * value_dim();
}
