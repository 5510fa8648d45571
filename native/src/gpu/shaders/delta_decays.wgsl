// The gradient of a token's log decay, which it collects from every decay that spans it.

@group(0) @binding(1) var<storage, read> q: array<f32>;
@group(0) @binding(2) var<storage, read> k: array<f32>;
@group(0) @binding(3) var<storage, read_write> d_log_decay: array<f32>;
@group(0) @binding(4) var<storage, read> pair_terms: array<vec4f>;
@group(0) @binding(5) var<storage, read> state_terms: array<vec4f>;

fn element(token: u32, head: u32) {
    var sum = 0.0;
    for (var i = chunk_start(token); i < chunk_end(token); i++) {
        let from_q = key_at(1, i, head);
        let from_k = key_at(2, i, head);
        let from_terms = scratch_at(i, head, key_dim());
        var dots = vec4f();
        for (var d = 0u; d < key_dim(); d++) {
            dots += state_terms[from_terms + d] * vec4(q[from_q + d], k[from_k + d], k[from_k + d], 1.0);
        }
        // An earlier token's decay to the end spans this one, and so does a later one's from the start.
        sum += select(dots.x + dots.y, dots.z, i < token);
        sum += select(0.0, dots.w, i == token);
    }
    for (var i = token; i < chunk_end(token); i++) {
        for (var j = 0u; j < token % chunk(); j++) {
            sum += pair_terms[scratch_at(i, head, chunk()) + j].z;
        }
    }
    d_log_decay[gate_at(3, token, head)] = sum;
}
