import path from 'node:path';

import { expect, test } from 'vitest';

import { fixture, loadTensors, put } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { valuesIn } from '../support/running';

const expected = loadTensors(fixture('pytorch/expected.safetensors'));

test.each([
  ['zip.pt', 9],
  ['legacy.bin', 8],
  ['wrapped.pth', 9],
])('%s gives the tensors that torch saved', async (name, count) => {
  const file = fixture('pytorch', name);
  const { tensors, problems } = await engine().inspect({ path: file });
  expect([tensors.length, problems]).toEqual([count, []]);
  for (const tensor of tensors) {
    expect(tensor.shape).toEqual(expected[tensor.name].shape);
    expect(await valuesIn(file, tensor.name), tensor.name).toEqual(expected[tensor.name].data);
  }
});

test('any other object is refused by name', async () => {
  await expect(engine().inspect({ path: fixture('pytorch/object.pt') })).rejects.toThrow(
    /object.pt holds a pickled argparse.Namespace/,
  );
});

test('a pickle that calls a function is refused by its name', async () => {
  const file = put(path.join(scratch(), 'call.bin'), Buffer.from('\x80\x02cbuiltins\nprint\n)R.', 'latin1'));
  await expect(engine().inspect({ path: file })).rejects.toThrow(/pickled builtins.print/);
});
