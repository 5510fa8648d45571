// For a token and a row of the state, the gradients of q (x) and of k (y) by reading S, and of k by
// writing S' (z). Last comes that row's share of the gradient of the chunk's whole log decay (w).

@group(0) @binding(1) var<storage, read> log_decay: array<f32>;
@group(0) @binding(2) var<storage, read> beta: array<f32>;
@group(0) @binding(3) var<storage, read> d_output: array<f32>;
@group(0) @binding(4) var<storage, read> residuals: array<f32>;
@group(0) @binding(5) var<storage, read> d_updates: array<f32>;
@group(0) @binding(6) var<storage, read> states: array<f32>;
@group(0) @binding(7) var<storage, read> d_states: array<f32>;
@group(0) @binding(8) var<storage, read_write> state_terms: array<vec4f>;

fn decay_over(start: u32, end: u32, head: u32) -> f32 {
    var sum = 0.0;
    for (var token = start; token < end; token++) {
        sum += log_decay[gate_at(1, token, head)];
    }
    return exp(sum);
}

fn element(token: u32, column: u32) {
    let head = column / key_dim();
    let row = column % key_dim();
    let from_output = value_at(3, token, head);
    let from_scratch = scratch_at(token, head, value_dim());
    let from_state = boundary_at(token, head, row);
    var dots = vec4f();
    for (var d = 0u; d < value_dim(); d++) {
        let entry = states[from_state + d];
        let d_entry = d_states[from_state + d];
        let factors = vec4(d_output[from_output + d], d_updates[from_scratch + d], residuals[from_scratch + d], entry);
        dots += factors * vec4(entry, entry, d_entry, d_entry);
    }
    let from_start = decay_over(chunk_start(token), token + 1, head);
    let to_end = decay_over(token + 1, chunk_end(token), head);
    let strength = beta[gate_at(2, token, head)];
    let scales = vec4(from_start, -from_start * strength, to_end * strength, from_start * to_end);
    state_terms[scratch_at(token, head, key_dim()) + row] = scales * dots;
}
