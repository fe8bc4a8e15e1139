/** The running kernel's BTF with other names in it, as a later kernel might have. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const KERNEL = readFileSync('/sys/kernel/btf/vmlinux');
const [HEADER, , TYPES_LENGTH, STRINGS, STRINGS_LENGTH] = [4, 8, 12, 16, 20].map((at) =>
  KERNEL.readUInt32LE(at),
);
const [STRUCT, UNION] = [4, 5];
/** By kind, the bytes that follow a type: once, and for each of its members. */
const TAILS = {
  1: [4, 0],
  3: [12, 0],
  4: [0, 12],
  5: [0, 12],
  6: [0, 8],
  13: [0, 8],
  14: [4, 0],
  15: [0, 12],
  17: [4, 0],
  19: [0, 12],
};

function nameAt(at: number) {
  const start = HEADER + STRINGS + KERNEL.readUInt32LE(at);
  return KERNEL.toString('latin1', start, KERNEL.indexOf(0, start));
}

const kindAt = (at: number) => KERNEL[at + 7] & 31;
const countAt = (at: number) => KERNEL.readUInt16LE(at + 4);

/** Where each type is, by its ID. */
const TYPES = [0];
for (let at = HEADER; at < HEADER + TYPES_LENGTH; ) {
  TYPES.push(at);
  const [once, each] = TAILS[kindAt(at)] ?? [0, 0];
  at += 12 + once + each * countAt(at);
}

/** With those of the nameless structures and unions inside it. */
function membersAt(type: number): number[] {
  if (![STRUCT, UNION].includes(kindAt(type))) return [];
  return Array.from({ length: countAt(type) }, (_, index) => type + 12 + 12 * index).flatMap((member) =>
    nameAt(member) ? member : membersAt(TYPES[KERNEL.readUInt32LE(member + 4)]),
  );
}

const STRUCTS = TYPES.slice(1)
  .filter((at) => kindAt(at) === STRUCT)
  .map((at) => ({ at, name: nameAt(at) }));

function placesOf(name: string) {
  const [struct, field] = name.split('.');
  const types = STRUCTS.filter((type) => type.name === struct).map(({ at }) => at);
  return field ? types.flatMap(membersAt).filter((at) => nameAt(at) === field) : types;
}

/** Takes `STRUCT` or `STRUCT.FIELD`. */
export const kernelHas = (name: string) => placesOf(name).length > 0;

/** Writes the file, and gives its path. */
export function btfWithout(path: string, names: string[]) {
  const other = Buffer.from('renamed\0');
  const edited = Buffer.concat([KERNEL.subarray(0, HEADER + STRINGS + STRINGS_LENGTH), other]);
  edited.writeUInt32LE(STRINGS_LENGTH + other.length, 20);
  for (const at of names.flatMap(placesOf)) edited.writeUInt32LE(STRINGS_LENGTH, at);
  writeFileSync(path, edited);
  return path;
}

/** Every structure and field that the programs declare, in the form that `kernelHas` takes. */
export function namesInUse() {
  const header = readFileSync(join(__dirname, '../../bpf/lib/kernel.h'), 'utf8').replace(/ *\/\/.*/g, '');
  return [...header.matchAll(/^struct (\w+) \{\n(.*?)^\};/gms)].flatMap(([, struct, body]) => [
    struct,
    ...[...body.matchAll(/^ {2}\S.*?(\w+)(?:\[\d+\]| : \d+)?;$/gm)].map(([, field]) => `${struct}.${field}`),
  ]);
}
