/** `npm run check:macos`: type-checks the addon for both kinds of Mac, on Linux. */

import { main } from './shell.mjs';
import { crossCargo } from './toolchains.mjs';

await main(import.meta, () => {
  crossCargo('darwin-arm64', 'check');
  crossCargo('darwin-x64', 'check');
});
