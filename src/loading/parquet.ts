/** The rows of a parquet file, read as they are asked for. */

import { readRange } from '../checkpoint/sources';
import type { Row } from '../model/text/documents';
import { ROW_FIELDS } from '../model/text/rows';
import { badInput, Failure, report } from '../protocol/errors';
import { someOf } from '../protocol/wording';

/** Calibration needs few rows. Training needs all, and each batch reads its row group anew, so batches grow. */
const FIRST_BATCH = 1024;

export async function* parquetRows(path: string, size: number): AsyncGenerator<Row> {
  const { parquetMetadataAsync, parquetReadObjects, parquetSchema } = await import('hyparquet');
  const { compressors } = await import('hyparquet-compressors');
  const file = {
    byteLength: size,
    async slice(start: number, end = size): Promise<ArrayBuffer> {
      if (!(start >= 0 && start <= end && end <= size)) throw new Error('it points outside itself');
      const bytes = await readRange(path, start, end - start);
      return bytes.buffer.slice(bytes.byteOffset, bytes.byteOffset + bytes.length) as ArrayBuffer;
    },
  };

  try {
    const metadata = await parquetMetadataAsync(file);
    const names = parquetSchema(metadata).children.map(({ element }) => element.name);
    const columns = names.length === 1 ? names : names.filter((name) => ROW_FIELDS.includes(name));
    if (columns.length === 0)
      throw badInput(
        `${path} has the columns ${someOf(names, 8)}. Name the one to use "text" or "messages".`,
      );

    let rowStart = 0;
    let groupEnd = 0;
    for (const group of metadata.row_groups) {
      groupEnd += Number(group.num_rows);
      while (rowStart < groupEnd) {
        const rowEnd = Math.min(groupEnd, Math.max(FIRST_BATCH, 4 * rowStart));
        const rows = await parquetReadObjects({ file, metadata, columns, compressors, rowStart, rowEnd });
        for (const [index, row] of rows.entries())
          yield { place: `row ${rowStart + index + 1}`, read: () => row };
        rowStart = rowEnd;
      }
    }
  } catch (error) {
    if (error instanceof Failure) throw error;
    throw badInput(
      `${path} cannot be read as parquet (${report(error).message}). If it is smaller than its source, fetch the rest; if not, export it as JSON lines.`,
    );
  }
}
