import { readdirSync } from 'node:fs';
import { join } from 'node:path';

const OUT = join(__dirname, '../../out');

export function builtPackage() {
  const name = readdirSync(OUT).find((file) => /^ioamctl_.*\.deb$/.test(file));
  if (!name) throw new Error('the Debian package is not built; run "make deb"');
  return join(OUT, name);
}
