/** Opens a text or a data set: plain text, JSON in its several forms, either in gzip, or parquet. */

import { createReadStream } from 'node:fs';
import type { Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';

import { COMPARE_IT } from '../checkpoint/containers/advice';
import { describeImpostor } from '../checkpoint/containers/impostors';
import { decodeProse } from '../checkpoint/encodings';
import { errorCode, explained, statIfPresent } from '../checkpoint/files';
import { LIMITS } from '../checkpoint/limits';
import { readRange } from '../checkpoint/sources';
import type { Corpus } from '../model/text/documents';
import { jsonRows } from '../model/text/json-rows';
import { badInput, report } from '../protocol/errors';
import { plural } from '../protocol/wording';
import { parquetRows } from './parquet';

export async function openCorpus(path: string): Promise<Corpus> {
  const stats = await statIfPresent(path);
  // A pipe cannot be read twice, so it is taken for text.
  const start = stats?.isFile() ? await readRange(path, 0, 512) : Buffer.alloc(0);
  const isParquet =
    start.toString('latin1', 0, 4) === 'PAR1' && (start.includes(0) || /\.parquet$/i.test(path));
  if (stats && isParquet) return { path, rows: parquetRows(path, stats.size), problems: [] };

  const isGzip = start[0] === 0x1f && start[1] === 0x8b;
  // A web page is a fine text, but no data set.
  const isDataSet = /\.(json|jsonl|ndjson|parquet|gz|zst|xz)$/i.test(path);
  const impostor = isDataSet && !isGzip && start.length > 0 && describeImpostor(start);
  if (impostor) throw badInput(`${path} ${impostor}`);

  const { bytes, isCut } =
    stats?.isFile() && !isGzip
      ? {
          bytes: await readRange(path, 0, Math.min(stats.size, LIMITS.documentBytes)),
          isCut: stats.size > LIMITS.documentBytes,
        }
      : await readStream(path, isGzip);
  const { text, strayBytes } = decodeProse(bytes, path, isCut);
  const ending = /\.(json|jsonl|ndjson)(\.gz)?$/i.exec(path)?.[1]?.toLowerCase();
  const message = `${path}: skipped ${plural(strayBytes, 'stray byte')} in text that is otherwise UTF-8.`;
  return {
    path,
    rows: ending ? jsonRows(text, ending !== 'json', isCut) : [{ place: 'line 1', read: () => text }],
    isPlain: !ending,
    problems: strayBytes > 0 ? [{ severity: 'warning', message }] : [],
  };
}

/** For what does not tell its length. Up to the limit on a document, after unpacking. */
function readStream(path: string, isGzip: boolean): Promise<{ bytes: Buffer; isCut: boolean }> {
  return explained('read', path, async () => {
    const file = createReadStream(path, { highWaterMark: 2 ** 20 });
    const stream: Readable = isGzip ? file.pipe(createGunzip({ chunkSize: 2 ** 20 })) : file;
    if (isGzip) file.on('error', (error) => stream.destroy(error));
    // Only the pages that are filled take memory.
    const bytes = Buffer.allocUnsafeSlow(LIMITS.documentBytes);
    let length = 0;
    try {
      for await (const chunk of stream as AsyncIterable<Buffer>) {
        chunk.copy(bytes, length);
        length += chunk.length;
        if (length > bytes.length) break;
      }
    } catch (error) {
      if (errorCode(error)) throw error;
      throw badInput(`${path} cannot be unpacked (${report(error).message}). ${COMPARE_IT}`);
    } finally {
      file.destroy();
    }
    return { bytes: bytes.subarray(0, length), isCut: length > bytes.length };
  });
}
