import path from 'node:path';

import { sumBytes } from '../checkpoint/checkpoint';
import { asHubPath, type HubAddress, hubAddress } from '../checkpoint/hub/address';
import { downloadFile } from '../checkpoint/hub/download';
import { describeFile } from '../checkpoint/hub/repository';
import { locateAsGiven } from '../checkpoint/locate';
import { listFolder } from '../checkpoint/sources';
import { badUsage } from '../protocol/errors';
import type { DownloadResult } from '../protocol/jobs';
import { type JobCall, Meter } from './progress';

const SMALL_FILES = /\.(json|jinja|model|tiktoken)$|^(merges|vocab)\.txt$|^licen[cs]e/i;

/** Fetches one checkpoint of a repository into the Hub's cache, with its config and tokenizer. */
export async function download(request: { path: string }, call: JobCall): Promise<DownloadResult> {
  const typed = asHubPath(request.path) ?? asHubPath(`hf:${request.path}`);
  if (!typed)
    throw badUsage(
      `"${request.path}" is not a model on the Hub. Give an id such as owner/name, or hf:owner/name/file.gguf.`,
    );
  const { files, folder } = await locateAsGiven(typed);
  const small = folder
    ? (await listFolder(folder))
        .filter((name) => SMALL_FILES.test(name))
        .map((name) => path.join(folder, name))
    : [];
  const addresses = [...small, ...files.keys()].flatMap((file): HubAddress[] =>
    [hubAddress(file) ?? []].flat(),
  );
  const sizes = await Promise.all(
    addresses.map(async (address) => ({
      bytes: (await describeFile(address))?.bytes ?? 0,
    })),
  );
  const meter = new Meter(sumBytes(sizes), call);
  const copies: string[] = [];
  for (const address of addresses) copies.push(await downloadFile(address, meter));
  const first = copies[small.length] ?? '';
  return { path: folder ? path.dirname(first) : first, bytes: sumBytes(sizes) };
}
