import path from 'node:path';

import { type Json, sumBytes } from '../checkpoint/checkpoint';
import { specify } from '../checkpoint/containers/entry';
import { readJson, readText } from '../checkpoint/files';
import { checkDestination } from '../checkpoint/output/destination';
import { planShards, writeFolder } from '../checkpoint/output/folder';
import { initialize, pretrain } from '../methods/tuning/pretraining';
import { readArchitecture } from '../model/architectures';
import { Config } from '../model/config';
import { roleOf } from '../model/roles';
import { allModules, weightOf } from '../model/stages';
import { readDocuments } from '../model/text/documents';
import { Tokenizer } from '../model/text/tokenizer';
import type { EngineSettings } from '../protocol/engine';
import { badInput } from '../protocol/errors';
import { area } from '../protocol/geometry';
import type { TrainRequest, TrainResult } from '../protocol/jobs';
import { plural } from '../protocol/wording';
import { scoped } from '../tensor/scope';
import { learnTokenizer } from '../tensor/tokenizer';
import { refuseOnErrors } from './model';
import { BASE_MEMORY, memoryProblems } from './planning/resources';
import { type JobCall, Meter } from './progress';

const END_OF_TEXT = '<|endoftext|>';
/** Every byte is a token, beside the special one. */
const SMALLEST_VOCABULARY = 257;
/** Each parameter, its gradient twice over, and two moments. */
const BYTES_PER_PARAMETER = 20;

const SMALL_LLAMA = {
  architectures: ['LlamaForCausalLM'],
  model_type: 'llama',
  vocab_size: 1024,
  hidden_size: 128,
  intermediate_size: 256,
  num_hidden_layers: 6,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  rms_norm_eps: 1e-5,
  rope_theta: 10000,
  tie_word_embeddings: true,
  bos_token_id: 0,
  eos_token_id: 0,
};

export async function train(
  request: TrainRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<TrainResult> {
  const given: Json = request.config
    ? await readJson(request.config)
    : { ...SMALL_LLAMA, max_position_embeddings: request.length };
  const config = new Config(request.config ?? 'the default config', given);
  const architecture = readArchitecture(config);
  if (architecture.vocabulary < SMALLEST_VOCABULARY)
    throw badInput(
      `${request.config}: a vocabulary needs ${SMALLEST_VOCABULARY} tokens to hold every byte. Raise "vocab_size".`,
    );
  if (request.length > architecture.positions)
    throw badInput(`${request.config} allows ${architecture.positions} positions. Lower --length.`);

  const items = allModules(architecture).map(({ name, kind, shape }) => {
    const isTransposed = !!roleOf(weightOf(name), String(given.model_type))?.transposed;
    const dimensions =
      kind === 'norm'
        ? [shape.columns]
        : isTransposed
          ? [shape.columns, shape.rows]
          : [shape.rows, shape.columns];
    return {
      name: weightOf(name),
      shape,
      isTransposed,
      entries: [specify(weightOf(name), 'BF16', dimensions)],
    };
  });
  const [shards, count] = [planShards(items), items.reduce((sum, { shape }) => sum + area(shape), 0)];
  const destination = { ...request, out: path.resolve(request.out) };
  const { obstacle } = await checkDestination(destination, { files: [] }, sumBytes(shards));
  if (obstacle) throw badInput(obstacle);
  refuseOnErrors(memoryProblems({ path: 'Training' }, BASE_MEMORY + BYTES_PER_PARAMETER * count, settings));

  const { json, tokens } = await readCorpus(request, architecture.vocabulary);
  const meter = new Meter(request.steps, call);
  const seed = settings.seed ?? 0;
  const losses: number[] = [];
  using parameters = initialize(architecture, seed);
  for await (const loss of pretrain(architecture, parameters, tokens, { ...request, seed }, call.signal)) {
    meter.advance(1, `step ${losses.push(loss)}, loss ${loss.toFixed(3)}`);
  }

  await writeFolder(
    destination,
    {
      shards,
      fill(files) {
        for (const { name, isTransposed } of items) {
          const value = parameters.get(name);
          if (value)
            files.append(
              name,
              scoped(() => (isTransposed ? value.transpose() : value).toBytes('BF16')),
            );
        }
      },
      documents: () => ({
        'config.json': { ...given, dtype: 'bfloat16' },
        'tokenizer.json': JSON.parse(json) as Json,
        'tokenizer_config.json': {
          tokenizer_class: 'PreTrainedTokenizerFast',
          bos_token: END_OF_TEXT,
          eos_token: END_OF_TEXT,
        },
      }),
    },
    call.signal,
  );
  return { out: destination.out, parameters: count, bytes: sumBytes(shards), tokens: tokens.length, losses };
}

/** Learns a tokenizer from the texts, and joins them with an end-of-text token after each. */
async function readCorpus(
  { texts: files, length }: TrainRequest,
  vocabulary: number,
): Promise<{ json: string; tokens: Uint32Array }> {
  const renderChat = (): never => {
    throw new Error('a new model has no chat template, so give "text"');
  };
  const texts: string[] = [];
  for (const file of files) {
    for (const document of readDocuments({ path: file, content: await readText(file) }, { renderChat })) {
      if (typeof document !== 'string')
        throw badInput(`${file} holds "input_ids", and a new model has a new tokenizer. Give "text".`);
      texts.push(document);
    }
  }
  const json = learnTokenizer(texts, vocabulary, [END_OF_TEXT]);
  const tokenizer = new Tokenizer({ path: 'the new tokenizer', json: () => json });
  const tokens = Uint32Array.from(texts.flatMap((text) => tokenizer.encode(text + END_OF_TEXT)));
  if (tokens.length > length) return { json, tokens };
  throw badInput(
    `${files.join(', ')}: there ${tokens.length === 1 ? 'is' : 'are'} ${plural(tokens.length, 'token')}, and training needs more than ${length}. Give more text, or lower --length.`,
  );
}
