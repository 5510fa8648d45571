import { saveSparseLlama } from '../support/synthetic.mjs';
import { alternate, quantlens, show, typical } from './measure.mjs';

export const LLAMA_70B = { layers: 80, width: 8192, hidden: 28672, kv: 1024, vocabulary: 128256 };

export async function opening({ folder }) {
  const [runs, bare] = await alternate(
    7,
    quantlens('inspect', saveSparseLlama(folder, LLAMA_70B, 30), '--json'),
    [process.execPath, '-e', ''],
  );
  const { bytes, tensors } = JSON.parse(runs[0].stdout);
  show(
    `Listing ${tensors.length} tensors of ${Math.round(bytes / 1e9)} GB, whole process`,
    typical(runs),
    's',
    ['at most', 0.5],
  );
  show('Node, doing nothing', typical(bare), 's');
}
