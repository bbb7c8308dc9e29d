// The steps of a worker that search made-up issues. Their words follow Zipf's law, as those of a language do.
import { deepStrictEqual, ok } from 'node:assert'
import { seeded } from '../../test/support/random.js'
import { typical } from './document-steps.js'
import { BATCH } from './workload.js'

const [VOCABULARY, TITLE_WORDS, BODY_WORDS] = [30_000, 6, 40]
const [BEST, ROUNDS] = [20, 41]
const SYLLABLES = [...'bdfghklmnprstvz'].flatMap((consonant) => [...'aeiou'].map((vowel) => consonant + vowel))

/** Three syllables, so that no word is the start of another. */
const wordOf = (rank) => [1, 75, 75 ** 2].map((unit) => SYLLABLES[Math.floor(rank / unit) % 75]).join('')

function issueOf(index) {
  const random = seeded(index)
  const word = () => wordOf(Math.floor(VOCABULARY ** (random.below(2 ** 30) / 2 ** 30)))
  const words = (length) => Array.from({ length }, word).join(' ')
  return { _id: `issue ${index}`, title: words(TITLE_WORDS), body: words(BODY_WORDS) }
}

const anyOf = (...words) => ({ ours: words.join(' '), theirs: words.join(' OR '), sought: words })

/** Each kind of search, in both systems' words, and texts of which a result must have one. */
const SEARCHES = {
  common: (round) => anyOf(wordOf(5 + (round % 10))),
  middling: (round) => anyOf(wordOf(400 + round)),
  rare: (round) => anyOf(wordOf(5000 + round)),
  three: (round) => anyOf(wordOf(50 + round), wordOf(400 + round), wordOf(5000 + round)),
  phrase(round) {
    const phrase = `${wordOf(5 + (round % 5))} ${wordOf(10 + round)}`
    return { ours: `"${phrase}"`, theirs: `"${phrase}"`, sought: [phrase] }
  },
  prefix(round) {
    const start = wordOf(100 + round).slice(0, 3)
    return { ours: `${start}*`, theirs: `${start}*`, sought: [` ${start}`] }
  },
}

export function searchSteps(directory, openSearch, timed) {
  let store
  return {
    async openSearch() {
      store = await openSearch(directory)
    },
    async loadIssues(count) {
      let ms = 0
      for (let first = 0; first < count; first += BATCH) {
        const issues = Array.from({ length: BATCH }, (_, at) => issueOf(first + at))
        ms += await timed(() => store.insert(issues))
      }
      return ms
    },
    closeSearch: () => timed(() => store.close()),
    search: (kind) =>
      typical(
        ROUNDS,
        (round) => store.search(SEARCHES[kind](round), BEST),
        (docs, round) => {
          const { sought } = SEARCHES[kind](round)
          deepStrictEqual(docs.length, BEST)
          for (const { title, body } of docs) ok(sought.some((text) => ` ${title}. ${body}`.includes(text)))
        },
      ),
  }
}
