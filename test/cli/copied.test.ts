/** A command line that the editor copies does what the editor did. */

import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { commandLine } from '../../src/protocol/command-line';
import { fixture, readJson } from '../support/files.mjs';
import { CLI, engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const short = { sequences: 2, length: 32 };

/** The JSON of the last command. */
function pasted(name, input) {
  const script = `quantlens() { "$NODE" "$CLI" "$@" --json > last.json; }\n${commandLine({ name, input }, 'posix')}`;
  const [cwd, env] = [scratch(), { ...process.env, NODE: process.execPath, CLI }];
  execFileSync('sh', ['-ec', script], { cwd, env, stdio: 'pipe' });
  expect(existsSync(path.join(cwd, 'run'))).toBe(false);
  return readJson(path.join(cwd, 'last.json'));
}

describe.skipIf(process.platform === 'win32')('pasted into a shell', () => {
  test('quantize writes the same bytes, whatever its path holds', async () => {
    const overrides = [{ pattern: '*.0.*', format: 'int8' }];
    const request = {
      path: SAMPLE,
      method: 'qep',
      format: 'int4:block=32',
      target: { alpha: 0.2 },
      overrides,
      calibration: short,
    };
    const [ours, theirs] = ['plain', `it's "$(touch run)"; \`touch run\``].map((name) =>
      path.join(scratch(), name),
    );
    await engine().quantize({ ...request, out: ours });
    pasted('quantize', { ...request, out: theirs });
    const weights = (out) => readFileSync(path.join(out, 'model.safetensors'));
    expect(weights(theirs).equals(weights(ours))).toBe(true);
  });

  test('metadata makes the same changes, whatever a template holds', async () => {
    const set = [
      { key: 'tokenizer.chat_template', value: `{{ '$(touch run)' }}\n{{ messages[-1]["content"] }}\n` },
      { key: 'general.name', value: 'str:' },
      { key: 'own', type: 'int8[]', value: '[1, 2]' },
    ];
    const request = { path: fixture('gguf/llama/f32.gguf'), set, remove: ['general.type'] };
    expect(pasted('metadata', request).changes).toEqual((await engine().metadata(request)).changes);
  });

  test('compare gives the same KL', async () => {
    const candidates = [{ format: 'nf4' }, { method: 'gptq', format: 'q4_0', calibration: short }];
    const request = { reference: SAMPLE, candidates, text: short };
    const kls = (comparison) => comparison.candidates.map(({ kl }) => kl).sort();
    expect(kls(pasted('compare', request))).toEqual(kls(await engine().compare(request)));
  });

  test('compare gives the same answers, whatever a prompt holds', async () => {
    const generate = { prompts: ['--json', `it's $(touch run)\n`], newTokens: 3 };
    const request = { reference: SAMPLE, candidates: [{ format: 'nf4' }], generate };
    expect(pasted('compare', request).generation).toEqual((await engine().compare(request)).generation);
  });

  test.each([
    [
      'saliency',
      {
        path: SAMPLE,
        metric: 'fisher-error',
        labels: 'text',
        candidate: { format: 'nf4' },
        calibration: short,
      },
      'study',
    ],
    [
      'explore',
      { source: { path: SAMPLE, tensor: 'model.layers.0.mlp.up_proj.weight' }, formats: ['nf4'] },
      '0',
    ],
  ])('%s gives the same result', async (name, request, field) => {
    expect(pasted(name, request)[field]).toEqual((await engine()[name](request))[field]);
  });
});

test("PowerShell's quotes are doubled", () => {
  expect(commandLine({ name: 'inspect', input: { path: "C:\\it's ‘a’ $x" } }, 'powershell')).toBe(
    "quantlens inspect 'C:\\it''s ‘‘a’’ $x'",
  );
});
