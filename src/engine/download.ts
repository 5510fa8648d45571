import path from 'node:path';

import { sumBytes } from '../checkpoint/checkpoint';
import { asHubPath, type HubAddress, hubAddress } from '../checkpoint/hub/address';
import { downloadFile, recordRevision } from '../checkpoint/hub/download';
import { describeFile, listAfresh, listRepository, snapshotOf } from '../checkpoint/hub/repository';
import { patiently } from '../checkpoint/hub/retries';
import { filesOfCheckpoint } from '../checkpoint/hub/selection';
import { missingShardProblem } from '../checkpoint/inventory';
import { locateAsGiven } from '../checkpoint/locate';
import { readJson } from '../checkpoint/sources';
import { badInput, badUsage } from '../protocol/errors';
import type { DownloadResult, Progress } from '../protocol/jobs';
import { type JobCall, Meter } from './progress';

/** Fetches one checkpoint of a repository into the Hub's cache, with its config and tokenizer. */
export async function download(request: { path: string }, call: JobCall): Promise<DownloadResult> {
  const typed = asHubPath(request.path) ?? asHubPath(`hf:${request.path}`);
  const address = typed && hubAddress(typed);
  if (!address)
    throw badUsage(
      `"${request.path}" is not a model on the Hub. Give an id such as owner/name, or hf:owner/name/file.gguf.`,
    );
  let fraction = 0;
  const update = (progress: Progress): void => {
    fraction = progress.fraction;
    call.update(progress);
  };
  const say = (message: string): void => update({ fraction, message });
  return patiently({ signal: call.signal, say }, () => fetchCheckpoint(typed, address, { ...call, update }));
}

async function fetchCheckpoint(typed: string, given: HubAddress, call: JobCall): Promise<DownloadResult> {
  let listing = await listRepository(given);
  if (listing.failure) listing = await listAfresh(given);
  const { failure, commit } = listing;
  const location = await locateAsGiven(typed).catch((error: unknown) =>
    Promise.reject(failure ?? (error as Error)),
  );
  const address = hubAddress(location.path) ?? given;
  const { weights, companions } = await filesOfCheckpoint(address, location);

  const hasConfig = companions.includes(path.posix.join(address.file, 'config.json'));
  const absent = [...location.files].filter(([file]) => !weights.includes(hubAddress(file)?.file ?? file));
  const config =
    absent.length > 0 && hasConfig ? await readJson(path.join(location.path, 'config.json')) : undefined;
  const problems = absent.map(([file, tensors]) => missingShardProblem({ file, tensors }, config));
  const fatal = problems.find(({ severity }) => severity === 'error');
  if (fatal) throw failure ?? badInput(fatal.message);
  if (failure)
    problems.push({
      severity: 'warning',
      message: `Nothing was fetched, and the copy in the cache is used. ${failure.message}`,
    });

  const files = await Promise.all(
    [...companions, ...weights].map(async (file) => ({
      file,
      bytes: (await describeFile({ ...address, file }))?.bytes ?? 0,
    })),
  );
  const meter = new Meter(sumBytes(files), call);
  for (const { file } of files) {
    // A server that cannot resume starts the file over, and the bar then waits for it.
    let counted = 0;
    await downloadFile({ ...address, file }, (bytes) => {
      meter.advance(Math.max(0, bytes - counted), file);
      counted = Math.max(counted, bytes);
    });
  }
  await recordRevision(address);
  return {
    path: path.join(snapshotOf(address.repository, commit), address.file),
    bytes: sumBytes(files),
    problems: [...location.problems, ...problems],
  };
}
