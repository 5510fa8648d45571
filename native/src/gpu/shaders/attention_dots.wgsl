@group(0) @binding(1) var<storage, read> q: array<f32>;
@group(0) @binding(2) var<storage, read> k: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// Finite, since a shader may assume that there are no infinities.
const UNSEEN = -1e30;

// The cases follow `Dots`.
fn finish(product: f32, query: u32, key: u32) -> f32 {
    let scale = bitcast<f32>(argument(8));
    let cap = bitcast<f32>(argument(9));
    let squashed = select(squash(scale * product / cap), 0.0, cap == 0.0);
    let is_seen = key <= query && query - key < argument(7);
    switch argument(10) {
        case 0: { return product; }
        case 1: { return select(UNSEEN, select(cap * squashed, scale * product, cap == 0.0), is_seen); }
        default: { return scale * (1.0 - squashed * squashed); }
    }
}

fn element(row: u32, key: u32) {
    let query = row / heads();
    let from_q = query_head(1, query, row % heads());
    let from_k = key_head(2, key, row % heads());
    var product = 0.0;
    for (var i = 0u; i < head_dim(); i++) {
        product += q[from_q + i] * k[from_k + i];
    }
    output[aligned(3, row, key)] = finish(product, first_query() + query, first_key() + key);
}
