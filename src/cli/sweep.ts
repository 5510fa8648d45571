/** The command that runs a sweep, and the one that a cluster runs for each point. */

import type { Command } from 'commander';

import { hasErrors } from '../protocol/inspection';
import type { CompareRequest } from '../protocol/jobs';
import { POINT_MARK, type SweepRequest } from '../protocol/sweep';
import { wholeNumber } from './options';
import { sweepLines } from './reports';
import type { Session } from './session';
import { ADAPTER } from './adapter';

/** Where Ray names a job's GPU: NVIDIA's, AMD's or Intel's. Vulkan heeds none of them. */
const RAY_GPU_VARIABLES = [
  'CUDA_VISIBLE_DEVICES',
  'HIP_VISIBLE_DEVICES',
  'ROCR_VISIBLE_DEVICES',
  'ZE_AFFINITY_MASK',
];

interface SweepOptions extends Omit<SweepRequest, 'file' | 'ray'> {
  ray?: string;
  rayCommand?: string;
  rayJobs: number;
  retries: number;
}

export function addSweepCommands(program: Command, start: () => Session): void {
  program
    .command('sweep')
    .description('measure a grid of recipes; run it again to go on where it stopped')
    .argument('<sweep>', "a JSON file with a grid, or the name of a paper's sweep, such as qep")
    .option('--model <checkpoint>', "in place of the file's")
    .option(...ADAPTER)
    .option('--text <file>', 'what KL is measured on')
    .option('--calibration <file>', 'what all points are calibrated on')
    .option('--out <file>', 'where the results go')
    .option('--ray <url>', "run each point as a job on a Ray cluster, by its dashboard's address")
    .option('--ray-command <command>', 'what starts Quantlens on a worker (default: this very installation)')
    .option('--ray-jobs <count>', 'the most jobs submitted at once', wholeNumber(1, 10_000), 16)
    .option('--retries <count>', 'how often a job that fails is submitted again', wholeNumber(0, 100), 2)
    .option('--force', 'measure every point again, and replace the results')
    .action(
      async (
        file: string,
        { ray: url, rayCommand: command, rayJobs: jobs, retries, ...options }: SweepOptions,
      ) => {
        using session = start();
        const outcome = await session.run('sweep', {
          ...options,
          file,
          ray: url === undefined ? undefined : { url, command, jobs, retries },
        });
        session.print(outcome, sweepLines);
        if (hasErrors(outcome.problems)) process.exitCode = 1;
      },
    );

  program
    .command('point', { hidden: true })
    .argument('<request>')
    .option('--reserved-gpu', 'use only the GPU that Ray has given this job')
    .action(async (request: string, { reservedGpu }: { reservedGpu?: boolean }) => {
      const given = RAY_GPU_VARIABLES.map((name) => process.env[name]).find(Boolean);
      if (reservedGpu && given) process.env.QUANTLENS_GPU = given;
      using session = start();
      const comparison = await session.run(
        'compare',
        JSON.parse(Buffer.from(request, 'base64url').toString()) as CompareRequest,
      );
      console.log(`\n${POINT_MARK}${JSON.stringify(comparison)}`);
    });
}
