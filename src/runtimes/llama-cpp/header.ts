/** The metadata of a GGUF that we write. */

import { parseJson } from '../../checkpoint/files';
import { GgufValue } from '../../checkpoint/containers/gguf/values';
import type { Architecture } from '../../model/architecture';
import { readArchitecture } from '../../model/families';
import { Config } from '../../model/config';
import { configOfGguf, type GgufFacts } from '../../model/gguf/config';
import { describeArchitecture, differences, type Metadata } from './metadata';
import { describeTokenizer } from '../../model/gguf/tokenizer';
import { fromSentencePiece } from '../../model/text/sentencepiece';
import { fromTokenizerJson, padded } from '../../model/text/vocabulary';
import { report } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import type { Model } from '../../loading/model';
import { tokenizerSettings } from '../../loading/text';

/** These describe the source's files and quantization, and not the model. */
const OUTDATED = /^(split\.|quantize\.|quantlens\.|general\.(file_type|quantization_version|alignment)$)/;

export interface Header {
  values: Map<string, GgufValue>;
  ropeFactors: GgufFacts['ropeFactors'];
  problems: Problem[];
}

export const encodeMetadata = (metadata: Metadata): [string, GgufValue][] =>
  Object.entries(metadata).flatMap(([key, value]): [string, GgufValue][] =>
    value === undefined ? [] : [[key, GgufValue.of(value)]],
  );

/** The plans of many formats share one, since a vocabulary takes a while. */
const made = new WeakMap<Model, Promise<Header>>();

export function headerOf(model: Model, architecture: Architecture, family: string): Promise<Header> {
  const header = made.get(model) ?? makeHeader(model, architecture, family);
  made.set(model, header);
  return header;
}

async function makeHeader(model: Model, architecture: Architecture, family: string): Promise<Header> {
  const { metadata, ropeFactors } = describeArchitecture(architecture, family);
  if (model.gguf)
    return {
      values: new Map([...model.gguf].filter(([key]) => !OUTDATED.test(key))),
      ropeFactors,
      problems: [],
    };

  const own = new Map(encodeMetadata({ ...metadata, 'general.type': 'model', 'general.name': model.name }));
  const problems = faithfulness(model, architecture, own, ropeFactors);
  const tokenizer = await tokenizerMetadata(model, architecture).catch((error: unknown): Metadata => {
    problems.push({
      severity: 'error',
      message: `The tokenizer of ${model.path} cannot go into a GGUF: ${report(error).message}. Write a model folder instead.`,
    });
    return {};
  });
  return { values: new Map([...own, ...encodeMetadata(tokenizer)]), ropeFactors, problems };
}

/** Reads the metadata back as llama.cpp would, and says where that is another model. */
function faithfulness(
  { path }: Model,
  architecture: Architecture,
  values: Header['values'],
  ropeFactors: Header['ropeFactors'],
): Problem[] {
  const { vocabulary, head, embedding } = architecture;
  const dimensions = (name: string): number[] | undefined =>
    name === 'token_embd.weight' || (name === 'output.weight' && head !== embedding.module)
      ? [vocabulary]
      : undefined;
  const theirs = readArchitecture(
    new Config(
      path,
      configOfGguf({ value: (key) => values.get(key)?.decode(), dimensions, ropeFactors }) ?? {},
    ),
  );
  return differences(architecture, theirs).map((trait) =>
    trait === 'sliding window'
      ? {
          severity: 'warning',
          message: `llama.cpp does not apply the sliding window of ${path}, so its results differ on texts longer than that.`,
        }
      : {
          severity: 'error',
          message: `llama.cpp has no way to state the ${trait} of ${path}, and would run another model. Write a model folder instead.`,
        },
  );
}

async function tokenizerMetadata(model: Model, { vocabulary: size, bos }: Architecture): Promise<Metadata> {
  const [json, pieces] = [
    await model.companions.read('tokenizer.json'),
    await model.companions.read('tokenizer.model'),
  ];
  if (!json && !pieces) throw new Error('there is no tokenizer.json or tokenizer.model');
  const document = json && parseJson(json, 'tokenizer.json');
  const vocabulary = document ? fromTokenizerJson(document) : fromSentencePiece(Buffer.from(pieces ?? []));
  const addsBos =
    document &&
    (bos !== undefined ||
      /"single":\[\{"SpecialToken"/.test(JSON.stringify(document.post_processor ?? null)));
  return describeTokenizer(
    padded(vocabulary, size),
    { add_bos_token: addsBos, ...(await tokenizerSettings(model)) },
    model.config ?? {},
  );
}
