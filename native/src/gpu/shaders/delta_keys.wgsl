// The gradients of q and k, summed over the value heads that share them.

@group(0) @binding(1) var<storage, read> q: array<f32>;
@group(0) @binding(2) var<storage, read> k: array<f32>;
@group(0) @binding(3) var<storage, read_write> dq: array<f32>;
@group(0) @binding(4) var<storage, read_write> dk: array<f32>;
@group(0) @binding(5) var<storage, read> pair_terms: array<vec4f>;
@group(0) @binding(6) var<storage, read> state_terms: array<vec4f>;

fn element(token: u32, column: u32) {
    let first_head = column / key_dim() * group();
    let d = column % key_dim();
    var by_query = 0.0;
    var by_key = 0.0;
    for (var head = first_head; head < first_head + group(); head++) {
        let through_states = state_terms[scratch_at(token, head, key_dim()) + d];
        by_query += through_states.x;
        by_key += through_states.y + through_states.z;
        for (var j = chunk_start(token); j <= token; j++) {
            let pair = pair_terms[scratch_at(token, head, chunk()) + j % chunk()];
            let key = k[key_at(2, j, head) + d];
            by_query += pair.x * key;
            by_key += pair.y * key;
        }
        for (var i = token; i < chunk_end(token); i++) {
            let pair = pair_terms[scratch_at(i, head, chunk()) + token % chunk()];
            by_key += pair.x * q[key_at(1, i, head) + d] + pair.y * k[key_at(2, i, head) + d];
        }
    }
    dq[key_at(3, token, first_head) + d] = by_query;
    dk[key_at(4, token, first_head) + d] = by_key;
}
