/** Several results from one job. */

import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { Tensor } from '../../src/tensor/tensor';
import { cli, engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const setOf = (lists, out, more) => ({
  path: SAMPLE,
  out,
  lists: { format: [], size: [], bits: [], ...lists },
  ...more,
});

test.each([
  [
    { format: ['q4_k_m', 'f16', 'int4:block=32'] },
    'a',
    'a/sample-Q4_K_M.gguf a/sample-F16.gguf a/sample-int4-block32',
  ],
  [{ format: ['mxfp4', 'fp8'] }, 'a', 'a/sample-mxfp4 a/sample-fp8'],
  [{ format: ['q4_0'], size: ['1m', '2 MiB'] }, 'a', 'a/sample-1MB.gguf a/sample-2MiB.gguf'],
  [
    { format: ['q4_0', 'q8_0'], bits: [5, 6] },
    'm.gguf',
    'm-Q4_0-5bpw.gguf m-Q4_0-6bpw.gguf m-Q8_0-5bpw.gguf m-Q8_0-6bpw.gguf',
  ],
  [{ format: ['q8_0'] }, '{label}/m.gguf', 'Q8_0/m.gguf'],
])('the members of %j in %s are named as publishers name them', async (lists, out, names) => {
  const home = scratch();
  const { members } = await engine().planSet(
    setOf(lists, path.join(home, out), { allocator: lists.size || lists.bits ? 'error' : undefined }),
  );
  expect(members.map((member) => member.out)).toEqual(names.split(' ').map((name) => path.join(home, name)));
  expect(readdirSync(home)).toEqual([]);
});

test('each member has the bytes that it would have alone, and the model is scored once', async () => {
  const recipe = { method: 'auto', calibration: { sequences: 4, length: 61 } };
  const scored = [];
  const update = ({ stage, notice }) => notice && scored.push(`${stage}: ${notice}`);
  const before = Tensor.live;
  const { members } = await engine().quantizeSet(setOf({ format: ['q5_0', 'q4_0'] }, scratch(), recipe), {
    update,
  });
  expect([scored, Tensor.live]).toEqual([[], before]);
  const alone = (format, options) =>
    engine().quantize({ path: SAMPLE, out: path.join(scratch(), 'm.gguf'), format, ...recipe }, options);
  expect(readFileSync(members[1].out).equals(readFileSync((await alone('q4_0', { update })).out))).toBe(true);
  expect(readFileSync(members[0].out).equals(readFileSync((await alone('q5_0')).out))).toBe(true);
  expect(members[1].bytes).toBeLessThan(members[0].bytes);
  expect(scored).toEqual(['scoring: Kept from an earlier run: the scores.']);
});

test('the obstacles of all members come before any work', async () => {
  const out = scratch();
  writeFileSync(path.join(out, 'sample-Q8_0.gguf'), 'mine');
  await expect(
    engine().quantizeSet(setOf({ format: ['q4_0', 'int4:block=100', 'q8_0'] }, out)),
  ).rejects.toThrow(/^sample-int4-block100: .* does not divide .*\n.*sample-Q8_0.gguf already exists/);
  await expect(
    engine().quantizeSet(setOf({ format: ['int4', 'fp8'] }, out, { set: ['format=int8'] })),
  ).rejects.toThrow(/would be the same/);
  expect(readdirSync(out)).toEqual(['sample-Q8_0.gguf']);
});

test('a set that fails part-way keeps what is whole, and the same command writes the rest', async () => {
  const out = path.join(scratch(), 'set');
  const request = setOf({ format: ['q4_0', 'int8', 'q8_0'] }, out);
  const intruder = path.join(out, 'sample-int8');
  const intrude = () => existsSync(out) && mkdirSync(path.join(intruder, 'mine'), { recursive: true });
  await expect(engine().quantizeSet(request, { update: intrude })).rejects.toThrow(
    /Something else wrote to .*\nWritten and kept: .*sample-Q4_0.gguf\. The same command/,
  );
  expect(readdirSync(out).filter((name) => !name.endsWith('.json'))).toEqual([
    'sample-Q4_0.gguf',
    'sample-int8',
  ]);

  rmSync(intruder, { recursive: true });
  const notices = [];
  const { members } = await engine().quantizeSet(request, {
    update: ({ notice }) => notice && notices.push(notice),
  });
  expect(notices).toEqual([`Kept from an earlier run: ${members[0].out}.`]);
  expect(members.map((member) => existsSync(member.out))).toEqual([true, true, true]);
  await expect(engine().quantizeSet(request)).rejects.toThrow(/sample-Q4_0.gguf already exists/);
});

test("on the command line, a comma parts formats but not a format's options, and a repeated option overrides", () => {
  const formats = ['--format', 'q4_0', '--format', 'int4:block=32,scale=f32,fp8,q8_0'];
  const { json, stderr } = cli('quantize', SAMPLE, ...formats, '--out', scratch(), '--json');
  expect(json.members.map(({ format }) => format)).toEqual(['int4:block=32,scale=f32', 'fp8', 'q8_0']);
  expect(stderr).toContain('takes the place of "q4_0"');
  expect(json.peakMemoryBytes).toBeGreaterThan(5e7);
});
