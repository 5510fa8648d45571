// For token i, and each token j of its chunk up to i, the gradients of qᵢ·kⱼ (x), of kᵢ·kⱼ (y) and of
// the logarithm of Γ[i, j] (z).

@group(0) @binding(1) var<storage, read> q: array<f32>;
@group(0) @binding(2) var<storage, read> k: array<f32>;
@group(0) @binding(3) var<storage, read> log_decay: array<f32>;
@group(0) @binding(4) var<storage, read> beta: array<f32>;
@group(0) @binding(5) var<storage, read> d_output: array<f32>;
@group(0) @binding(6) var<storage, read> residuals: array<f32>;
@group(0) @binding(7) var<storage, read> d_updates: array<f32>;
@group(0) @binding(8) var<storage, read_write> pair_terms: array<vec4f>;

fn element(i: u32, column: u32) {
    let head = column / chunk();
    let j = chunk_start(i) + column % chunk();
    if j > i {
        return;
    }
    var log_between = 0.0;
    for (var token = j + 1; token <= i; token++) {
        log_between += log_decay[gate_at(3, token, head)];
    }

    let output_i = value_at(5, i, head);
    let update_i = scratch_at(i, head, value_dim());
    let residual_j = scratch_at(j, head, value_dim());
    var value_dots = vec2f();
    for (var d = 0u; d < value_dim(); d++) {
        value_dots += vec2(d_output[output_i + d], d_updates[update_i + d]) * residuals[residual_j + d];
    }

    let query_i = key_at(1, i, head);
    let key_i = key_at(2, i, head);
    let key_j = key_at(2, j, head);
    var key_dots = vec2f();
    for (var d = 0u; d < key_dim(); d++) {
        key_dots += vec2(q[query_i + d], k[key_i + d]) * k[key_j + d];
    }

    // dB = dO Uᵀ, and dA = -β dU Uᵀ below the diagonal, where U = β R.
    let into_a = select(-beta[gate_at(4, i, head)], 0.0, i == j);
    let gradients = exp(log_between) * beta[gate_at(4, j, head)] * vec2(1.0, into_a) * value_dots;
    pair_terms[scratch_at(i, head, chunk()) + j % chunk()] = vec4(gradients, dot(gradients, key_dots), 0.0);
}
