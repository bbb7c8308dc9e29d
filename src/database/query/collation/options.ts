// Turns the options `nocase` and `collation` into a `Collation`.
import { describe, PlaitError, toPlaitError } from '../../../base/errors.js'
import { checkFlag, checkKnownOptions, checkText, invalidArgument } from '../../../base/options/arguments.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { BINARY, type Collation, NOCASE } from './collation.js'
import { LocaleCollation } from './locale-collation.js'

/** Compares text as a language does. The options are MongoDB's. */
export interface CollationOptions {
  /** Such as `'de'` or `'sv-SE'`. `'simple'` compares by code point. */
  locale: string
  /** 1 compares letters alone, 2 also their accents, and 3, the default, also their case. */
  strength?: 1 | 2 | 3
  /** Compares case at strength 1 or 2. */
  caseLevel?: boolean
  caseFirst?: 'upper' | 'lower' | 'off'
  /** Puts "item 9" before "item 10". */
  numericOrdering?: boolean
  /** `'shifted'` ignores spaces and punctuation. */
  alternate?: 'non-ignorable' | 'shifted'
}

/** How a collection, an index or a call compares text, once it is checked. */
export interface TextComparison {
  readonly nocase: boolean
  readonly collation?: CollationOptions
}

/** The last three are MongoDB's too, and can only have the value that `Intl.Collator` gives them. */
const CHOICES: Record<string, readonly unknown[]> = {
  strength: [1, 2, 3],
  caseLevel: [true, false],
  caseFirst: ['upper', 'lower', 'off'],
  numericOrdering: [true, false],
  alternate: ['non-ignorable', 'shifted'],
  maxVariable: ['punct'],
  backwards: [false],
  normalization: [true],
}

/** A copy with its options in one order, so that its JSON can name it. */
function takeCollation(given: unknown): CollationOptions {
  if (!isPlainObject(given)) throw invalidArgument('collation', "an object such as { locale: 'de' }", given)
  const options = checkKnownOptions('collation', given, ['locale', ...Object.keys(CHOICES)])
  const taken = { locale: checkText('collation.locale', options.locale) }
  for (const [name, choices] of Object.entries(CHOICES)) {
    if (options[name] === undefined) continue
    if (!choices.includes(options[name]))
      throw invalidArgument(`collation.${name}`, choices.map((choice) => describe(choice)).join(' or '), options[name])
    Object.assign(taken, { [name]: options[name] })
  }
  if (taken.locale === 'simple' && Object.keys(taken).length > 1)
    throw new PlaitError('INVALID_ARGUMENT', "The collation 'simple' takes no other option")
  return taken
}

/** Either option replaces all of `fallback`. */
export function takeComparison(
  given: { nocase?: unknown; collation?: unknown },
  fallback: TextComparison,
): TextComparison {
  const nocase = checkFlag('nocase', given.nocase, false)
  if (given.collation === undefined) return given.nocase === undefined ? fallback : { nocase }
  if (nocase)
    throw new PlaitError('INVALID_ARGUMENT', 'Give nocase or collation. A collation of strength 2 ignores case')
  const collation = takeCollation(given.collation)
  if (collation.locale === 'simple') return { nocase }
  collationOf({ nocase, collation })
  return { nocase, collation }
}

/** MongoDB writes `de-DE-u-co-phonebk` as `de_DE@collation=phonebook`. */
function tagOf(locale: string): string {
  const [language, variant] = locale.replaceAll('_', '-').split('@collation=')
  const short = new Map(Object.entries({ phonebook: 'phonebk', traditional: 'trad', dictionary: 'dict' }))
  return variant === undefined ? language : `${language}-u-co-${short.get(variant) ?? variant}`
}

/** A collator passes over an option that it lacks, and that of Hermes on iOS garbles text when it skips punctuation. */
function checkHonoured(collation: Collation, options: CollationOptions): void {
  const compare = (left: string, right: string): number => collation.compare(left, right)
  const { strength = 3, caseLevel, caseFirst = 'off', numericOrdering, alternate } = options
  const hasCaseFirst = caseFirst !== 'off' && (strength === 3 || caseLevel)
  const isIgnored = {
    numericOrdering: numericOrdering && compare('9', '10') >= 0,
    caseFirst: hasCaseFirst && compare('A', 'a') < 0 !== (caseFirst === 'upper'),
    alternate: alternate === 'shifted' && (compare('a-b', 'ab') !== 0 || compare('\u0431', '1') === 0),
  }
  for (const [name, is] of Object.entries(isIgnored))
    if (is) throw new PlaitError('UNSUPPORTED', `This runtime's Intl.Collator cannot do collation.${name}`)
}

function newCollation(name: string, options: CollationOptions): Collation {
  const { locale, strength = 3, caseLevel, caseFirst, numericOrdering, alternate } = options
  const tag = tagOf(locale)
  if (!globalThis.Intl?.Collator)
    throw new PlaitError('UNSUPPORTED', 'A collation needs Intl.Collator, which this runtime lacks. nocase does not')
  try {
    // For a locale that it lacks, a collator would take that of the device.
    if (Intl.Collator.supportedLocalesOf(tag).length === 0) throw new Error('this runtime does not have it')
    return new LocaleCollation(name, tag, {
      sensitivity:
        (caseLevel ? (['case', 'variant'] as const) : (['base', 'accent'] as const))[strength - 1] ?? 'variant',
      caseFirst: caseFirst === 'off' ? 'false' : caseFirst,
      numeric: numericOrdering,
      ignorePunctuation: alternate && alternate === 'shifted',
    })
  } catch (error) {
    throw toPlaitError(error, 'INVALID_ARGUMENT', `Cannot compare text in the locale ${describe(locale)}`)
  }
}

/** The options of a query may come from anyone, so a collation is kept only while something uses it. */
const known = new Map<string, WeakRef<Collation>>()
const NAMES_BETWEEN_SWEEPS = 256

export function collationOf({ nocase, collation }: TextComparison): Collation {
  if (!collation) return nocase ? NOCASE : BINARY
  const name = JSON.stringify(collation)
  const kept = known.get(name)?.deref()
  if (kept) return kept
  const made = newCollation(name, collation)
  checkHonoured(made, collation)
  known.set(name, new WeakRef(made))
  if (known.size % NAMES_BETWEEN_SWEEPS === 0) for (const [other, held] of known) if (!held.deref()) known.delete(other)
  return made
}
