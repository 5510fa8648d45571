/** What the editor does, as the command line that does the same. */

import type { PromptChoice } from './answers';
import type { EngineApi } from './engine';
import type { CompareRequest } from './jobs';
import { formatAssignment } from './metadata';
import type { RecipeRequest, TextChoice } from './recipe';
import type { SaliencyRequest } from './saliency';
import { splitAdapter } from './merged';

/** A call to the engine. */
export type Action = {
  [Name in keyof EngineApi]: { name: Name; input: EngineApi[Name]['input'] };
}[keyof EngineApi];

type Words = string[];
type Value = string | number | boolean | undefined;

function flags(options: Record<string, Value | Value[]>): Words {
  return Object.entries(options).flatMap(([name, values]) =>
    [values]
      .flat()
      .flatMap((value) => (value === true ? `--${name}` : value ? [`--${name}`, String(value)] : [])),
  );
}

const textFlags = (name: string, { file, sequences, length }: TextChoice = {}): Words =>
  flags({ [name]: file ?? name === 'text', sequences, length });

const promptFlags = ({ prompts = [], file, newTokens }: PromptChoice): Words => [
  '--generate',
  // As a word of its own, a prompt such as "--json" would be taken for that flag.
  ...prompts.flatMap((text) => (text.startsWith('-') ? `--prompt=${text}` : ['--prompt', text])),
  ...flags({ prompts: file, 'new-tokens': newTokens }),
];

/** Fields that have no flag of their own go through `--set`. */
function recipeFlags(request: RecipeRequest): Words {
  const { recipe, method, format, bits, size, effort, calibration, skipUnfit, set = [], ...rest } = request;
  const { runtime, fit, context, kvType, ...flagless } = rest;
  const fields = Object.entries(flagless)
    .filter(([key, value]) => value !== undefined && !['recipeText', 'downloads'].includes(key))
    .map(([key, value]) => `${key}=${typeof value === 'string' ? value : JSON.stringify(value)}`);
  return [
    ...flags({
      recipe,
      runtime,
      method,
      format,
      bits,
      size,
      fit,
      context,
      'kv-type': kvType,
      effort,
      'skip-unfit': skipUnfit,
      set: [...fields, ...set],
    }),
    ...textFlags('calibration', calibration),
  ];
}

/** What `compare` cannot try by a flag is written first, to the current folder. */
function compareCommands({
  reference,
  candidates,
  text,
  generate,
  activations,
  kv,
}: CompareRequest): Words[] {
  const commands: Words[] = [];
  const named = candidates.flatMap((candidate, index) => {
    if ('path' in candidate) return candidate.path;
    const own = recipeFlags(candidate);
    if (own.length === 2 && ['--format', '--recipe'].includes(own[0] ?? '')) return own;
    const out = `candidate-${index + 1}${/^(i?q\d|mxfp4_moe)/i.test(candidate.format ?? '') ? '.gguf' : ''}`;
    commands.push(['quantize', reference, ...own, '--out', out]);
    return out;
  });
  return [
    ...commands,
    [
      'compare',
      reference,
      ...named,
      ...flags({ activations, kv }),
      ...(text ? textFlags('text', text) : []),
      ...(generate ? promptFlags(generate) : []),
    ],
  ];
}

function studyFlags({ labels, candidate, calibration }: SaliencyRequest): Words {
  const format = candidate && 'format' in candidate ? candidate.format : undefined;
  return [
    ...flags({ labels: labels === 'text' && labels, format }),
    ...textFlags('calibration', calibration),
  ];
}

/** The arguments of each command, in turn. There are none for what only a view asks. */
export const commandsFor = (action: Action): Words[] => commandsByPath(action).map(withAdapterFlag);

/** --adapter is for a command's first model. */
function withAdapterFlag(words: Words): Words {
  const first = words[0] === 'explore' ? words.indexOf('--checkpoint') + 1 : 1;
  return words.flatMap((word, index) => {
    const { base, adapter } = splitAdapter(word);
    return index === first ? [base, ...flags({ adapter })] : word;
  });
}

function commandsByPath({ name, input }: Action): Words[] {
  switch (name) {
    case 'inspect':
    case 'card':
    case 'download':
      return [[name, input.path]];
    case 'check':
      return [[name, input.path, ...flags({ runtime: input.runtime })]];
    case 'survey':
      return [['check', input.path]];
    case 'quantize': {
      const { path, out, force, ...recipe } = input;
      return [[name, path, ...recipeFlags(recipe), ...flags({ out, force })]];
    }
    case 'score': {
      const { path, ...recipe } = input;
      return [['quantize', path, ...recipeFlags(recipe), '--out', 'quantized']];
    }
    case 'metadata': {
      const { path, set = [], remove, allowUnrendered, out, force } = input;
      const edits = { set: set.map(formatAssignment), remove, 'allow-unrendered': allowUnrendered };
      return [[name, path, ...flags({ ...edits, out, force })]];
    }
    case 'compare':
      return compareCommands(input);
    case 'saliency':
      return [
        [
          name,
          input.path,
          ...studyFlags(input),
          ...flags({ metric: input.metric, out: input.out ?? 'saliency.safetensors' }),
        ],
      ];
    case 'blame':
      return [[name, input.path, ...studyFlags(input), ...flags({ measure: input.measure })]];
    case 'usage':
      return [['experts', input.path, ...textFlags('calibration', input.calibration)]];
    case 'imatrix': {
      const { path, calibration, processOutput, out, force } = input;
      const rest = flags({ 'process-output': processOutput, out, force });
      return [[name, path, ...textFlags('calibration', calibration), ...rest]];
    }
    case 'explore': {
      const { source, formats } = input;
      const data = 'path' in source ? { checkpoint: source.path, tensor: source.tensor } : source;
      return [[name, ...formats, ...flags(data)]];
    }
    default:
      return [];
  }
}

export type Shell = 'posix' | 'powershell';

/** Names come from files, so nothing in them may mean anything to the shell. */
export function quote(word: string, shell: Shell): string {
  if (/^[\w./:=+-]+$/.test(word)) return word;
  return `'${shell === 'posix' ? word.replaceAll("'", "'\\''") : word.replace(/['‘’‚‛]/g, '$&$&')}'`;
}

export const commandLine = (action: Action, shell: Shell): string =>
  commandsFor(action)
    .map((words) => ['quantlens', ...words.map((word) => quote(word, shell))].join(' '))
    .join('\n');
