// The problem: to show that a value is gone from a disk, it must be told from all others, in whatever form it is stored. So
// values get a mark that no other has. And since a private store's bytes show no mark, each encryption is noted: its tag
// then stands for the marks of its plain text.
const TAG_BYTES = 16

export const marksIn = (text) => text.match(/<~\d+~>/g) ?? []

/** The marks under each tag, by the tag's first four bytes. */
const sealed = new Map()

/** Gives the function that makes a world's marks. */
export function startMarks() {
  let count = 0
  sealed.clear()
  return () => `<~${count++}~>`
}

export function noteSealed(encrypted, marks) {
  const tag = Buffer.from(encrypted.subarray(-TAG_BYTES))
  if (marks.length > 0) sealed.set(tag.readInt32LE(0), [...(sealed.get(tag.readInt32LE(0)) ?? []), { tag, marks }])
}

/** The marks in some stored bytes, plain or encrypted. */
export function marksOn(bytes) {
  const found = new Set(marksIn(bytes.toString('latin1')))
  for (let at = 0; sealed.size > 0 && at <= bytes.length - TAG_BYTES; at++) {
    const candidates = sealed.get(bytes.readInt32LE(at))
    if (!candidates) continue
    for (const { tag, marks } of candidates)
      if (tag.equals(bytes.subarray(at, at + TAG_BYTES))) for (const mark of marks) found.add(mark)
  }
  return found
}
