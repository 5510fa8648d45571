import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { f32, fixture, put, saveTensors } from '../support/files.mjs';
import { CLI, cli, scratch } from '../support/harness';

const ORIGINAL = fixture('layouts/original');

test('each command prints the JSON that scripts rely on', () => {
  const out = path.join(scratch(), 'out');
  const tensor = {
    name: 'model.layers.0.mlp.down_proj.weight',
    shape: [128, 256],
    format: 'uint4:block=64',
    bitsPerWeight: expect.closeTo(4.31, 1),
  };
  const tensors = expect.arrayContaining([expect.objectContaining(tensor)]);

  const written = cli(
    'quantize',
    ORIGINAL,
    '--out',
    out,
    '--format',
    'uint4:block=64',
    '--json',
    '--threads',
    '1',
    '--memory',
    '1GiB',
    '--seed',
    '3',
  );
  expect(written).toMatchObject({
    status: 0,
    json: { bitsPerWeight: expect.closeTo(4.31, 1), bytes: expect.any(Number), tensors },
  });
  for (const command of ['inspect', 'check']) {
    expect(cli(command, out, '--json')).toMatchObject({
      status: 0,
      json: { parameters: 156032, bitsPerWeight: expect.any(Number), tensors, problems: [] },
    });
  }
  const { bitsPerWeight, relativeError } = written.json;
  expect(cli('compare', ORIGINAL, out, '--format', 'nf4', '--json').json.candidates).toMatchObject([
    { name: 'out', bitsPerWeight, relativeError },
    { name: 'nf4', bitsPerWeight: 4.25 },
  ]);
  expect(
    cli('dequantize', out, '--out', `${out}-dense`, '--dtype', 'f16', '--json').json.tensors[0].format,
  ).toBe('f16');
  for (const [catalogue, name] of [
    ['formats', 'nvfp4'],
    ['methods', 'rtn'],
    ['metrics', 'fisher'],
    ['devices', 'cpu'],
  ]) {
    expect(cli('--json', 'list', catalogue).json).toContainEqual(
      expect.objectContaining({ name, description: expect.any(String) }),
    );
  }
});

test('--dry-run prints the plan, writes nothing, and fails on an obstacle', () => {
  const out = path.join(scratch(), 'out');
  expect(cli('quantize', ORIGINAL, '--out', out, '--dry-run')).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/on 7 of 12 tensors[^]*Memory/),
  });
  expect(cli('quantize', ORIGINAL, '--out', out, '--dry-run', '--format', 'int4:block=48')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('does not divide'),
  });
  expect(existsSync(out)).toBe(false);
});

test.each([
  [[], 'Usage'],
  [['quantise'], 'Did you mean quantize?'],
  [['quantize', ORIGINAL], 'Give --out'],
  [['quantize', ORIGINAL, '--out', 'x', '--format', 'int44'], 'Did you mean "int4"?'],
  [['quantize', ORIGINAL, '--out', 'x', '--method', 'rnt'], 'Did you mean "rtn"?'],
  [['compare', ORIGINAL], 'nothing to compare'],
  [['inspect', ORIGINAL, '--threads', '0'], 'whole number'],
  [['inspect', ORIGINAL, '--memory', 'lots'], 'Give a size'],
])('the wrong call %j exits with 2', (args, message) => {
  expect(cli(...args)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
});

test('bad input exits with 1 and one line, with no stack', () => {
  const file = put(path.join(scratch(), 'model.safetensors'), '<html>');
  expect(cli('inspect', file)).toMatchObject({
    status: 1,
    stdout: '',
    stderr: expect.stringMatching(/^quantlens: .* is a saved web page.*\n$/),
  });
  const broken = saveTensors(file, { w: f32([1], [NaN]) });
  expect([cli('inspect', broken).status, cli('check', broken).status]).toEqual([0, 1]);
});

test("a tensor's name cannot steer the terminal", () => {
  const file = saveTensors(path.join(scratch(), 'x.safetensors'), { '\x1b[2J\nforged': f32([1], [NaN]) });
  const output = [cli('inspect', file).stdout, cli('check', file).stderr].join();
  expect(output).toContain('\\u001b[2J\\u000aforged');
  expect(output).not.toContain('\x1b');
});

test.skipIf(process.platform === 'win32')('a write that the system refuses midway leaves nothing', () => {
  const folder = scratch();
  const args = [
    '-c',
    'ulimit -f 40 && exec "$@"',
    'sh',
    process.execPath,
    CLI,
    'quantize',
    ORIGINAL,
    '--out',
    path.join(folder, 'out'),
  ];
  expect(spawnSync('sh', args, { encoding: 'utf8' })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^quantlens: Cannot write .*out: the file is larger/),
  });
  expect(readdirSync(folder)).toEqual([]);
});
