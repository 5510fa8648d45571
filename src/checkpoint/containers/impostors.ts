import { formatBytes } from '../../protocol/wording';
import { FINISH_IT } from './advice';

/** What curl and wget save when the Hub, or the store behind it, says no. */
const SERVER_REFUSAL =
  /^(Invalid (username or password|credentials)|(Entry|Repository|Revision) not found|Access to model \S+ is restricted)/;

const PACKINGS = [
  { name: 'gzip', mark: [0x1f, 0x8b, 0x08] },
  { name: 'zstd', mark: [0x28, 0xb5, 0x2f, 0xfd] },
  { name: 'xz', mark: [0xfd, 0x37, 0x7a, 0x58] },
];

/** Recognizes what people download by mistake. The answer continues a sentence that starts with the file's name. */
export function describeImpostor(start: Uint8Array): string | undefined {
  if (start.length === 0) return `is empty. ${FINISH_IT}`;
  if (start.length >= 512 && start.subarray(0, 512).every((byte) => byte === 0))
    return `starts with zeros, as a file does for which room was only reserved. ${FINISH_IT}`;
  const text = new TextDecoder().decode(start.subarray(0, 512)).trimStart();
  if (text.startsWith('version https://git-lfs.')) {
    const size = /^size (\d+)/m.exec(text)?.[1];
    const real = size ? `the real file of ${formatBytes(Number(size))} (${size} bytes)` : 'the real file';
    return `is a Git LFS pointer, not ${real}. Run "git lfs pull" in its repository to fetch it.`;
  }
  if (/^(Temporary Redirect|Found)\. Redirecting to /.test(text))
    return 'holds a redirect, not the file. Download it again with redirects followed, as "curl -L" does.';
  if (/^<(?:!doctype|!--|html|head|body|\?xml)/i.test(text)) {
    return "is a saved web page (HTML), not the file it shows. Download it again from the page's download link, which has /resolve/ in place of /blob/.";
  }
  if (/^(lmgg|fmgg|tjgg)/.test(text))
    return 'is in a format from before GGUF. Use a GGUF release of the model.';
  const refusal = SERVER_REFUSAL.exec(text)?.[0];
  if (refusal)
    return `holds a server's refusal ("${refusal}"), not the file. Check the address; a gated or private model needs a token. "quantlens download" sends HF_TOKEN.`;
  if (/^(\.\.\/)+(blobs|\.git\/annex)\/|^\/annex\/objects\//.test(text))
    return 'is a symbolic link that was copied as text. Copy what the link leads to, as "cp -L" does, or run "git annex get".';
  const packing = PACKINGS.find(({ mark }) => mark.every((byte, index) => start[index] === byte));
  if (packing) return `is compressed with ${packing.name}. Unpack it first.`;
  return undefined;
}
