import { formatBytes } from '../../protocol/wording';

/** Recognizes what people download by mistake. The answer continues a sentence that starts with the file's name. */
export function describeImpostor(start: Uint8Array): string | undefined {
  if (start.length === 0) return 'is empty. Download it again.';
  const text = new TextDecoder().decode(start.subarray(0, 512)).trimStart();
  if (text.startsWith('version https://git-lfs.')) {
    const size = /^size (\d+)/m.exec(text)?.[1];
    const real = size ? `the real file of ${formatBytes(Number(size))} (${size} bytes)` : 'the real file';
    return `is a Git LFS pointer, not ${real}. Run "git lfs pull" in its repository to fetch it.`;
  }
  if (/^<(?:!doctype|!--|html|head|body|\?xml)/i.test(text)) {
    return "is a saved web page (HTML), not the file it shows. Download it again from the page's download link, which has /resolve/ in place of /blob/.";
  }
  if (/^(lmgg|fmgg|tjgg)/.test(text))
    return 'is in a format from before GGUF. Download a GGUF release of the model.';
  return undefined;
}
