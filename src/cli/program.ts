/** The commands and their options. */

import { Argument, Command, Option } from 'commander';

import { description, version } from '../../package.json';
import { badUsage } from '../protocol/errors';
import { DISTRIBUTIONS } from '../protocol/exploration';
import { CATALOGUES, DENSE_DTYPES, type DequantizeRequest } from '../protocol/jobs';
import { RUNTIME_NAMES, type RuntimeName } from '../protocol/runtimes';
import { addCardCommand } from './card';
import { deviceReportLines } from './devices';
import { addLlamaQuantizeCommands } from './llama-quantize';
import { addMetadataCommand } from './metadata';
import { addCommonOptions, CHECKPOINT, type CommonOptions, FORCE, positive } from './options';
import { addPlotCommand } from './plot';
import { addQuantizeCommand } from './quantize';
import * as reports from './reports';
import { addRunningCommands } from './running';
import { failOnErrors, Session } from './session';
import { addSweepCommands } from './sweep';
import { ADAPTER, addAdapterOption } from './adapter';
import { withAdapter } from '../protocol/merged';

interface ExploreOptions {
  adapter?: string;
  distribution: (typeof DISTRIBUTIONS)[number];
  nu?: number;
  checkpoint?: string;
  tensor?: string;
}

export function buildProgram(engineScript: string): Command {
  const program = addCommonOptions(new Command('quantlens').description(description).version(version))
    .configureHelp({ showGlobalOptions: true })
    .showHelpAfterError('Add --help to see how it is called.')
    .exitOverride();
  const start = (): Session => new Session(engineScript, program.opts<CommonOptions>());

  addAdapterOption(program.command('inspect'))
    .description("list a checkpoint's tensors, from its headers alone")
    .argument(...CHECKPOINT)
    .action(async (path: string) => {
      using session = start();
      session.print(await session.engine.ask('inspect', { path }), reports.inspectionLines);
    });

  addAdapterOption(program.command('check'))
    .description('read every value, and fail if anything is wrong')
    .argument(...CHECKPOINT)
    .addOption(new Option('--runtime <name>', 'also fail if it will not load there').choices(RUNTIME_NAMES))
    .action(async (path: string, { runtime }: { runtime?: RuntimeName }) => {
      using session = start();
      const inspection = await session.run('check', { path, runtime });
      session.print(inspection, reports.checkLines);
      failOnErrors(inspection);
    });

  addQuantizeCommand(program, start);
  addCardCommand(program, start);

  addAdapterOption(program.command('dequantize'))
    .description('write an ordinary Hugging Face folder')
    .argument(...CHECKPOINT)
    .requiredOption('--out <folder>', 'where to write it')
    .addOption(new Option('--dtype <dtype>', 'the type of its floats').choices(DENSE_DTYPES).default('f32'))
    .option(...FORCE)
    .action(async (path: string, options: Omit<DequantizeRequest, 'path'>) => {
      using session = start();
      session.print(await session.run('dequantize', { path, ...options }), reports.dequantizedLines);
    });

  program
    .command('download')
    .description('fetch a model of the Hub into its cache; run it again to resume')
    .argument('<id>', 'owner/name[@revision], or hf:owner/name/file.gguf')
    .action(async (path: string) => {
      using session = start();
      session.print(await session.run('download', { path }), ({ path: copy }) => [copy]);
    });

  addMetadataCommand(program, start);
  addLlamaQuantizeCommands(program, start);
  addRunningCommands(program, start);
  addPlotCommand(program, start);
  addSweepCommands(program, start);

  program
    .command('explore')
    .description('try formats on a distribution, or on one tensor')
    .argument('<formats...>')
    .addOption(new Option('--distribution <name>', 'of the data').choices(DISTRIBUTIONS).default('student'))
    .option('--nu <freedom>', "of Student's t (default: 5)", positive)
    .option('--checkpoint <checkpoint>', 'take the data from a model')
    .option(...ADAPTER)
    .option('--tensor <name>', 'and from this tensor of it')
    .action(
      async (formats: string[], { checkpoint: path, adapter, tensor, ...distribution }: ExploreOptions) => {
        if (!path !== !tensor) throw badUsage('--checkpoint and --tensor go together.');
        if (adapter !== undefined && !path) throw badUsage('--adapter needs a --checkpoint to merge into.');
        const source = path && tensor ? { path: withAdapter(path, adapter), tensor } : distribution;
        using session = start();
        session.print(await session.engine.ask('explore', { source, formats }), reports.explorationLines);
      },
    );

  program
    .command('list')
    .description('show what there is to choose from')
    .addArgument(new Argument('<what>').choices(CATALOGUES))
    .option('--bench', 'with "devices": time products and transfers on each, and check them')
    .action(async (catalogue: (typeof CATALOGUES)[number], { bench }: { bench?: boolean }) => {
      if (bench && catalogue !== 'devices') throw badUsage('--bench goes with "list devices".');
      using session = start();
      if (!bench)
        return session.print(await session.engine.ask('list', { catalogue }), reports.catalogueLines);
      const report = { version, ...(await session.run('benchDevices', {})) };
      session.print(report, deviceReportLines);
      failOnErrors(report);
    });

  program
    .command('cache')
    .description('show where the cache is, and how much it holds')
    .option('--clear', 'remove all that no running job is using')
    .action(async (options: { clear?: boolean }) => {
      using session = start();
      session.print(await session.engine.ask('cache', options), reports.cacheLines);
    });

  return program;
}
