/** Checkpoints that other tools quantized, against what those tools decode them to. */

import path from 'node:path';

import { expect, test } from 'vitest';

import { f32, fixture, loadTensors } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { altered, valuesIn } from '../support/running';

const K = 'model.layers.0.self_attn.k_proj.weight';
const [BF16, F16, F32] = [4e-3, 5e-4, 1e-6];

async function expectScaleMap(file, { name, shape }) {
  const region = { row: 0, column: 0, rows: shape.at(-2), columns: shape.at(-1) };
  const { values } = await engine().tile({
    subject: { path: file },
    tensor: name,
    layer: 'scales',
    region,
    cell: { rows: 1, columns: 1 },
  });
  expect(values.every(Number.isFinite) && values.some(Boolean), name).toBe(true);
}

test.each([
  ['ct-w4a16', BF16],
  ['ct-w4a16-asym', BF16],
  ['ct-w3a16', BF16],
  ['ct-w8a8', BF16],
  ['ct-fp8-channel', BF16],
  ['ct-fp8-block', BF16],
  ['ct-nvfp4', BF16],
  ['ct-mxfp4', 0],
  ['ct2025-w3a16', BF16],
  ['ct2025-actorder', BF16],
  ['gptq-4bit', F16],
  ['gptq-3bit', F16],
  ['gptq-actorder', F16],
  ['gptq-v2', F16],
  ['gptq-2bit-zero', F16],
  ['awq-gemm', F16],
  ['bnb-nf4', BF16],
  ['bnb-nf4-nested', BF16],
  ['mlx-affine4', F32],
  ['mlx-mxfp4', 0],
  ['modelopt-nvfp4', F32],
  ['fp8-block', 0],
  ['gpt-oss-mxfp4', 0],
])('%s decodes, counts its parameters and shows its scales', async (name, tolerance) => {
  const folder = fixture('layouts', name);
  const { tensors, parameters, problems } = await engine().inspect({ path: folder });
  expect(problems).toEqual([]);
  if (name !== 'gpt-oss-mxfp4') expect(parameters).toBe(156032);
  for (const [tensor, { shape, data }] of Object.entries(
    loadTensors(path.join(folder, 'expected.safetensors')),
  )) {
    expect(tensors.find((own) => own.name === tensor)).toMatchObject({ shape, quantized: true });
    expectClose(await valuesIn(folder, tensor), data, tolerance);
    await expectScaleMap(folder, { name: tensor, shape });
  }
});

test('every ggml type decodes as ggml does, and shows its scales', async () => {
  const file = fixture('gguf/types/types.gguf');
  const expected = loadTensors(fixture('gguf/types/expected.safetensors'));
  const { tensors } = await engine().inspect({ path: file });
  expect(tensors).toHaveLength(28);
  for (const tensor of tensors) {
    expect(tensor.format).toBe(tensor.name.toLowerCase());
    expectClose(await valuesIn(file, tensor.name), expected[tensor.name].data, 1e-6);
    if (tensor.quantized) await expectScaleMap(file, tensor);
  }
});

test('a layout that is not known is shown as stored, and never taken for weights', async () => {
  const folder = altered(fixture('layouts/gptq-4bit'), {
    config: (config) => ({ ...config, quantization_config: { quant_method: 'exl3' } }),
  });
  await expect(
    engine().dequantize({ path: folder, out: path.join(scratch(), 'out'), dtype: 'f32' }),
  ).rejects.toThrow(/does not decode \(exl3\)/);
});

test('scales that AWQ folded away are said, and not counted as error', async () => {
  const { candidates, problems } = await engine().compare({
    reference: fixture('layouts/original'),
    candidates: [{ path: fixture('layouts/awq-gemm') }],
  });
  expect(problems[0].message).toMatch(/scales folded into neighbouring tensors/);
  expect(candidates[0].relativeError).toBeLessThan(0.2);
});

test('with activation order, a probe finds the scale of the weight under it', async () => {
  const subject = { path: fixture('layouts/gptq-actorder') };
  for (const column of [0, 37, 127]) {
    const { value, block } = await engine().probe({ subject, tensor: K, row: 5, column });
    expect((block.code - block.zero) * block.scale).toBeCloseTo(value, 6);
  }
});

test('fused and separate projections are aligned', async () => {
  const fused = fixture('models/phi3');
  const apart = altered(fused, {
    config: (config) => ({ ...config, model_type: 'llama' }),
    tensors: (tensors) =>
      Object.fromEntries(
        Object.entries(tensors).flatMap(([name, tensor]) => {
          const parts = {
            qkv_proj: { q_proj: 32, k_proj: 16, v_proj: 16 },
            gate_up_proj: { gate_proj: 48, up_proj: 48 },
          };
          const module = name.split('.').at(-2);
          let end = 0;
          return parts[module]
            ? Object.entries(parts[module]).map(([part, rows]) => [
                name.replace(module, part),
                f32([rows, 32], tensor.data.slice(end, (end += 32 * rows))),
              ])
            : [[name, tensor]];
        }),
      ),
  });
  for (const [reference, other] of [
    [fused, apart],
    [apart, fused],
  ])
    expect(
      (await engine().compare({ reference, candidates: [{ path: other }] })).candidates[0].relativeError,
    ).toBe(0);
});
