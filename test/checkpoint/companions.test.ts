/** What a folder carries beside its weights. */

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { parsePythonJson } from '../../src/checkpoint/files';
import { spellConfig } from '../../src/checkpoint/output/config';
import { put, root } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { altered, SAMPLE } from '../support/running';
import { build, toGguf } from '../support/saved-forms';

const read = (folder, name = 'config.json') => readFileSync(path.join(folder, name), 'utf8');
const fresh = () => path.join(scratch(), 'out');

describe('a config', () => {
  const SPELLINGS = [
    '"a": 30.0',
    '"b": 1e-06',
    '"c": 1000000000000000019884624838656',
    '"d": -Infinity',
    '"e": NaN',
    '"f": "caf\\u00e9, NaN"',
    '"g": -0.0',
    '"h_eps": 1',
  ];
  const OWN = `"own": {"10": 1.50, "2": [0.0, Infinity], "inner": {${SPELLINGS.join(', ')}}},`;
  const withOwn = (text) => text.replace('{', `{${OWN}`);
  const squeezed = (text) => text.replace(/\s+/g, '');

  test('keeps its spelling through quantize and dequantize', async () => {
    const source = altered(SAMPLE, {});
    put(path.join(source, 'config.json'), withOwn(read(SAMPLE)));
    const quantized = fresh();
    const dense = fresh();
    await engine().quantize({ path: source, format: 'int4', out: quantized });
    await engine().dequantize({ path: quantized, out: dense, dtype: 'bf16' });
    expect(squeezed(read(quantized))).toContain(squeezed(OWN));
    expect(squeezed(read(dense))).toBe(squeezed(read(source)));
  });

  test('keeps it through train', async () => {
    const small = read(SAMPLE)
      .replace('1024', '300')
      .replace('"num_hidden_layers": 6', '"num_hidden_layers": 1');
    const config = put(path.join(scratch(), 'config.json'), withOwn(small));
    const text = put(path.join(scratch(), 'a.txt'), read(root, 'media/text/evaluation.md').slice(0, 2000));
    const out = fresh();
    await engine().train({ texts: [text], config, out, steps: 1, batch: 1, length: 8, learningRate: 1e-3 });
    expect(squeezed(read(out))).toBe(squeezed(withOwn(small)));
  });

  test('that is made from a GGUF has its floats as floats', async () => {
    const source = build({ patch: { 'config.json': { rope_scaling: { rope_type: 'linear', factor: 2 } } } });
    const out = fresh();
    await engine().dequantize({ path: (await toGguf(source)).out, out, dtype: 'f32' });
    for (const spelling of ['"rope_theta": 10000.0', '"factor": 2.0', '"hidden_size": 128,'])
      expect(read(out)).toContain(spelling);
    expect(spellConfig({ final_logit_softcapping: 30, query_pre_attn_scalar: 256 })).toMatch(
      /30\.0,.*256\n/s,
    );
  });

  test('changes only where it is changed', () => {
    const source =
      '{"z": 1.0, "text_config": {"cap": 30.0, "tie": true, "n": 2.0, "gone": 1}, "a": [1.0, 2.0]}';
    const changed = { a: [1, 3, 4], z: 1, text_config: { cap: 30, tie: false, n: 5, more: 7 }, b: undefined };
    expect(squeezed(spellConfig(changed, source))).toBe(
      '{"z":1.0,"text_config":{"cap":30.0,"tie":false,"n":5.0,"more":7},"a":[1.0,3.0,4]}',
    );
  });

  test('means what it is given, whatever the source was', () => {
    const configs = fc
      .dictionary(fc.constantFrom('a', 'eps', '7'), fc.jsonValue({ maxDepth: 3 }))
      .map(JSON.stringify);
    fc.assert(
      fc.property(configs, configs, (text, source) => {
        expect(parsePythonJson(spellConfig(JSON.parse(text), source))).toEqual(JSON.parse(text));
      }),
      { seed: 1 },
    );
  });
});

describe('the files beside the weights', () => {
  const CARRIED = {
    'additional_chat_templates/tool_use.jinja': 'a',
    'chat_template.json': '{}',
    'README.md': 'The card.',
    'modules.json': JSON.stringify(
      ['', '1_Pooling', './head/', '../elsewhere'].map((name) => ({ path: name })),
    ),
    '1_Pooling/config.json': '{"pooling_mode": "mean"}',
    'head/model.safetensors': 'weights',
    'sentence_bert_config.json': '{}',
    'config_sentence_transformers.json': '{}',
    'qformer_tokenizer/vocab.txt': 'b',
    'normalizer.json': '{}',
    'source.spm': 'c',
  };
  const SPENT = ['trainer_state.json', 'optimizer.pt', 'loss.png', 'onnx/model.onnx', '2024_runs/a.json'];

  test('are carried, and one of unknown use is named', async () => {
    const write = {
      ...CARRIED,
      ...Object.fromEntries(SPENT.map((name) => [name, '{}'])),
      'speakers.pt': 'd',
    };
    const source = build({ write });
    put(path.join(source, '../elsewhere/secret.json'), '{}');
    for (const operation of ['quantize', 'dequantize']) {
      const out = fresh();
      const { problems } = await engine()[operation]({
        path: source,
        out,
        ...(operation === 'quantize' ? { format: 'int4' } : { dtype: 'bf16' }),
      });
      for (const [name, content] of Object.entries(CARRIED)) expect(read(out, name)).toBe(content);
      expect(SPENT.filter((name) => existsSync(path.join(out, name)))).toEqual([]);
      expect(readdirSync(path.dirname(out))).toEqual(['out']);
      expect(problems.map(({ message }) => message)).toEqual([
        expect.stringContaining('leaves out speakers.pt, which'),
      ]);
    }
  });

  test("replace an older model's with --force, but not the user's own", async () => {
    const out = fresh();
    const old = [
      'additional_chat_templates/rag.jinja',
      'chat_template.jinja',
      'added_tokens.json',
      '1_Pooling/old.json',
    ];
    for (const name of [...old, 'README.md', 'serve.py']) put(path.join(out, name), 'old');
    await engine().dequantize({ path: build({ write: CARRIED }), out, dtype: 'bf16', force: true });
    expect(old.filter((name) => existsSync(path.join(out, name)))).toEqual([]);
    expect(
      ['README.md', 'serve.py', 'additional_chat_templates/tool_use.jinja'].map((name) => read(out, name)),
    ).toEqual(['old', 'old', 'a']);
  });
});
