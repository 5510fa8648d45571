/** The commands that run a model. */

import { basename } from 'node:path';

import { type Command, Option } from 'commander';

import { MOST_NEW_TOKENS, USUAL_NEW_TOKENS } from '../protocol/answers';
import { badUsage } from '../protocol/errors';
import type { CompareRequest, TrainRequest } from '../protocol/jobs';
import type { RecipeRequest } from '../protocol/recipe';
import { type BlameRequest, GRAINS, LABELS, type SaliencyRequest } from '../protocol/saliency';
import {
  addLengthOptions,
  CHECKPOINT,
  FORCE,
  type LengthOptions,
  notNegative,
  positive,
  repeated,
  SKIP_UNFIT,
  wholeNumber,
} from './options';
import * as reports from './reports';
import type { Session } from './session';
import { addAdapterOption } from './adapter';
import { usageLines } from './usage';

type CompareOptions = LengthOptions &
  Pick<CompareRequest, 'skipUnfit' | 'activations' | 'kv'> & {
    format?: string[];
    recipe?: string[];
    method?: string[];
    calibration?: string;
    text?: string | true;
    generate?: boolean;
    prompt?: string[];
    prompts?: string;
    newTokens?: number;
    report?: string;
    force?: boolean;
  };
type StudyOptions = LengthOptions &
  Pick<SaliencyRequest, 'labels'> & { format?: string; calibration?: string };

type TrainOptions = Omit<TrainRequest, 'texts' | 'widths'> & { method?: 'pqt' } & Record<
    'firstWidth' | 'leastWidth' | 'penalty',
    number
  >;

const CALIBRATION = ['--calibration <file>', 'text to run (default: the bundled calibration text)'] as const;

function addStudyOptions(command: Command): Command {
  return addLengthOptions(addAdapterOption(command).argument(...CHECKPOINT))
    .option(...CALIBRATION)
    .addOption(
      new Option('--labels <source>', "where Fisher's labels come from").choices(LABELS).default('sampled'),
    )
    .option('--format <format>', 'whose rounding error to weigh (default: uint4)');
}

function toStudy(
  path: string,
  { format, calibration, sequences, length, labels }: StudyOptions,
): SaliencyRequest {
  return {
    path,
    labels,
    candidate: format ? { format } : undefined,
    calibration: { file: calibration, sequences, length },
  };
}

export function addRunningCommands(program: Command, start: () => Session): void {
  addLengthOptions(addAdapterOption(program.command('compare')))
    .description('measure checkpoints, and formats tried on the fly, against a reference')
    .argument('<reference>', 'the original model')
    .argument('[checkpoints...]', 'quantized copies of it')
    .option('--format <format>', 'a format to try; may be repeated', repeated)
    .option('--method <method>', 'a method to try on each format; may be repeated', repeated)
    .option('--recipe <file>', 'a recipe to try; may be repeated', repeated)
    .option('--calibration <file>', 'the text that those methods are calibrated on')
    .option('--text [file]', 'run the models and measure KL (default: on the bundled evaluation text)')
    .option(
      '--generate',
      'run the same prompts greedily through each model, and show the answers side by side',
    )
    .option('--prompt <text>', 'a prompt, in place of the bundled ones; may be repeated', repeated)
    .option('--prompts <file>', 'prompts: one on each line, or in each row of a data set')
    .option(
      '--new-tokens <count>',
      `the most tokens of an answer (default: ${USUAL_NEW_TOKENS})`,
      wholeNumber(1, MOST_NEW_TOKENS),
    )
    .option('--activations <format>', 'round the inputs of the quantized layers too')
    .option('--kv <format>', 'round keys and values too')
    .option(...SKIP_UNFIT)
    .option('--report <file>', 'also write the comparison as one HTML file')
    .option(...FORCE)
    .action(
      async (
        reference: string,
        paths: string[],
        {
          format: formats = [],
          method: methods = [],
          recipe: recipes = [],
          calibration,
          text: file,
          sequences,
          length,
          generate: asksForAnswers,
          prompt: prompts,
          prompts: promptFile,
          newTokens,
          report: out,
          force,
          ...options
        }: CompareOptions,
      ) => {
        const orOne = (names: string[]): (string | undefined)[] => (names.length > 0 ? names : [undefined]);
        const tried = orOne(formats).flatMap((format) =>
          orOne(methods).flatMap((method) => ((format ?? method) ? { format, method } : [])),
        );
        const recipeOf = (fields: RecipeRequest): RecipeRequest => ({
          ...fields,
          calibration: calibration ? { file: calibration } : undefined,
        });
        const candidates = [
          ...paths.map((path) => ({ path })),
          ...[...tried, ...recipes.map((recipe) => ({ recipe }))].map(recipeOf),
        ];
        if (candidates.length === 0)
          throw badUsage(
            'There is nothing to compare. Add a checkpoint, or a format such as --format nvfp4.',
          );
        const runs = file ?? sequences ?? length ?? options.activations ?? options.kv;
        const text = runs ? { file: file === true ? undefined : file, sequences, length } : undefined;
        const answers = asksForAnswers ?? prompts ?? promptFile ?? newTokens;
        const generate = answers === undefined ? undefined : { prompts, file: promptFile, newTokens };
        using session = start();
        if (out) await session.engine.ask('checkExport', { out, force });
        const comparison = await session.run('compare', {
          reference,
          candidates,
          text,
          generate,
          ...options,
        });
        session.print(comparison, reports.comparisonLines);
        if (out)
          await session.run('report', {
            reference,
            comparison,
            text: text?.file && basename(text.file),
            out,
            force,
          });
      },
    );

  addStudyOptions(program.command('saliency'))
    .description('write how much each weight matters')
    .requiredOption('--out <file>', 'the .safetensors file to write')
    .option('--metric <metric>', 'one of "quantlens list metrics"', 'fisher')
    .option(...FORCE)
    .action(
      async (
        path: string,
        { out, metric, force, ...options }: StudyOptions & Pick<SaliencyRequest, 'out' | 'metric' | 'force'>,
      ) => {
        using session = start();
        session.print(
          await session.run('saliency', { ...toStudy(path, options), out, metric, force }),
          reports.saliencyLines,
        );
      },
    );

  addStudyOptions(program.command('blame'))
    .description("show which tensors a format's KL comes from")
    .addOption(
      new Option('--measure <grain>', 'also run the model with one of these quantized at a time').choices(
        GRAINS,
      ),
    )
    .option('--noise <share>', "in place of a format, noise of this share of each tensor's RMS", positive)
    .option('--text <file>', 'text to measure on (default: the bundled evaluation text)')
    .action(
      async (
        path: string,
        {
          measure,
          noise,
          text,
          ...options
        }: StudyOptions & Pick<BlameRequest, 'measure' | 'noise'> & { text?: string },
      ) => {
        using session = start();
        session.print(
          await session.run('blame', {
            ...toStudy(path, options),
            measure,
            noise,
            text: { file: text, length: options.length },
          }),
          reports.blameLines,
        );
      },
    );

  addLengthOptions(addAdapterOption(program.command('experts')).argument(...CHECKPOINT))
    .description("show the share of a text's tokens that each expert gets")
    .option(...CALIBRATION)
    .action(async (path: string, { calibration: file, sequences, length }: StudyOptions) => {
      using session = start();
      session.print(
        await session.run('usage', { path, calibration: { file, sequences, length } }),
        usageLines,
      );
    });

  program
    .command('train')
    .description('train a small model and its tokenizer from nothing')
    .argument('<texts...>', 'files to learn from')
    .requiredOption('--out <folder>', 'where to write it')
    .option('--config <file>', "the model's config.json (default: a Llama of one million parameters)")
    .option('--steps <count>', 'optimizer steps', wholeNumber(1, 1e9), 1000)
    .option('--batch <count>', 'sequences per step', wholeNumber(1, 1e6), 4)
    .option('--length <tokens>', 'tokens per sequence', wholeNumber(2, 1e6), 256)
    .option('--learning-rate <rate>', 'at its peak', positive, 0.003)
    .addOption(
      new Option(
        '--method <method>',
        'pqt learns a width for each tile of the linear layers, and stores MX floats',
      ).choices(['pqt']),
    )
    .option('--first-width <bits>', 'for pqt: where each width starts', positive, 6)
    .option('--least-width <bits>', 'for pqt: where the penalty pulls it', positive, 4)
    .option('--penalty <weight>', "for pqt: on each layer's mean width", notNegative, 1e-4)
    .option(...FORCE)
    .action(
      async (
        texts: string[],
        { method, firstWidth: first, leastWidth: least, penalty, ...options }: TrainOptions,
      ) => {
        if (first <= least) throw badUsage('--first-width must be above --least-width.');
        using session = start();
        const widths = method && { first, least, penalty };
        session.print(await session.run('train', { texts, widths, ...options }), reports.trainedLines);
      },
    );
}
