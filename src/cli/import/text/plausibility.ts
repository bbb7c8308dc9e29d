// Rates how much a piece of decoded text looks like writing. A wrong code page gives words such as "Zoл", "Wa³êsa" or
// "Hélčne": scripts are mixed, signs stand among letters, and letters stand where no language puts them.

/** Some language writes it so. */
const USUAL = 0
/** It has the letters of some language, in places where they are rare. */
export const UNUSUAL = 1
/** Hardly anyone writes it. */
export const ODD = 3

export interface Language {
  /** Matches a word, in lower case, that has only its letters. */
  alphabet: RegExp
  /** Matches a word that has a letter in a rare place. */
  rare: RegExp
}

const LATIN_VOWELS = 'aeiouyàáâãäåæèéêëìíîïòóôõöøùúûüýœăąāēėęěįīıőūůűų'

/**
 * `rare` has patterns with spaces between them. V stands for a vowel and C for a consonant. They need to cover only
 * the letters that another code page has in the place of a common one.
 */
function language(letters: string, rare: string, vowels = LATIN_VOWELS): Language {
  const pattern = rare.trim().split(/\s+/).join('|').replaceAll('V', `[${vowels}]`).replaceAll('C', `[^${vowels}]`)
  return { alphabet: new RegExp(`^[${letters}]+$`, 'u'), rare: new RegExp(pattern, 'u') }
}

const latin = (letters: string, rare: string): Language => language(`a-z${letters}`, rare)

/** Spellings of western Europe that the languages to its east do not have. */
const WESTERN = 'q ph th gh gn[eo]$ eau oi[rsnt] ai[nrs][eo] cc ff ll pp rr ss tt'
/** The DOS pages have ß where Windows has á. */
const FOR_SHARP_S = 'oá [ae][iu]á'
/** What French words with è become in windows-1250. */
const FOR_E_GRAVE = 'č[rdgmsvz]e?s?$ ičr é.*č.e$ Cč(?!V|[kn]) [^aeiouyáéíýrln]č(C|$) flč'
const CYRILLIC =
  '^[ьъы] V[ьъы] [йьъ][ьъы] Cй [^аеёиоуыэюяєіїьъ]{5} ^C{2,}$(?<!ъ.*) V{4} [жшчщ][ыэ] [гкх]ы ^й[^ое] й[аиуэюй] щ[^аеиуьёінтоя]'
const cyrillic = (letters: string, rare = CYRILLIC): Language => language(letters, rare, 'аеёиоуыэюяєії')

// biome-ignore format: one language to a line, as far as it fits
export const LANGUAGES = {
  french: latin('àâæçéèêëîïôœùûüÿ', `à. [âêîôû](V|$) è(V|$) è[^s]$ ^è(?!ve|re) ç(?![aouâ]) (?<!V)[ëï] (?<!o)ù ù. æ
    œ(?![udi]) [èêâîû].*[kw] [kw].*[êâîû] î(?![tnlcm]) [âîû].*[âîû] [âîû].*(i|[ai]s|a)$(?<!ais)`),
  german: latin('äöüßé', '^ß Cß'),
  spanish: latin('áéíóúüñ', `(?<!V)ñ ñ(?!V) [áéíóú].*[áéíóú] ${FOR_SHARP_S}`),
  portuguese: latin('àáâãçéêíóôõú', `à(?!s?$) ã(?![oe]|s?$) õ(?!e) ç(?![aouãõáâóôú]) ^ç â(?![mn]) ê(?![mnsl]|$) k
    ${FOR_SHARP_S}`),
  italian: latin('àèéìòù', '[àèéìòù].'),
  catalan: latin('àçèéíïòóúü', '[àèéíòóú].*[àèéíòóú] (?<!V)ï [kw] ^[èò] [èò]V ç(?![aou]|$)'),
  dutch: latin('éëïöü', '(?<!V)[ëï]'),
  albanian: latin('çë', 'w Vë ëV çC'),
  swedish: latin('åäöéü', 'åV'),
  danish: latin('æøåé', '[æøå][aiou] [aiou][æøå] [æøå].*[czw] [zw].*[æøå]'),
  icelandic: latin('áðéíóúýþæö', `^ð [^aeiouyáéíóúýæörgf]ð þ(?!V|[rjv]) [cqwz] ý(V|$) ${FOR_SHARP_S}`),
  estonian: latin('äöõüšž', '[cqwxy] õ$ C[šž](?<!tš) [šž]C'),
  polish: latin('ąćęłńóśźż', `${WESTERN} [vx] ^[ąęń] [ćńśź]V [ąę]V [aeouy][ąę] Cń [ąę][^bcćdgkłpsśtwzźż] ęt[er]e?s?$ [nu]ęs$
    [^aeiouyąęóśźr]ć ć[^mwkd] łi [^aeiouyąęód]ź ź[^cćdlmnńrwb]`),
  czech: latin('áčďéěíňóřšťúůýž', `${WESTERN} [wx] (?<![bdfmnptv])ě ěV ^ů Vů ůV [ďťň][eiíěé] Cň uň$ aď[sv] [cčhjlnrsšž]ř ř[rly]
    CřC [^aeiouyáéěíůýt]ř$ ^[^aeiouyvpm]š ^C+š[^aeiouáéíťt] ${FOR_E_GRAVE} ${FOR_SHARP_S}`),
  slovak: latin('áäčďéíĺľňóôŕšťúýž', `${WESTERN} [wx] [ĺŕ](V|$) (V|^)[ĺŕ] (?<![dhklmpst])ĺ ĺ[^bcčhkpstzž] [ďťňľ][eiíé] Cň uň$ aď[sv]
    (?<![bmpv])ä ^[^aeiouyvpm]š ^C+š[^aeiouáéíťt] ${FOR_E_GRAVE} ${FOR_SHARP_S} ô(V|$)`),
  hungarian: latin('áéíóöőúüű', `q [őű][aou] őes$ [aou]ű ${FOR_SHARP_S}`),
  croatian: latin('čćđšž', `${WESTERN} [wxy] ć(?!V|$|[kn]) [^aeiouršp]ć đ(?!V|$) [^aeiournž]đ ^[^aeiouvp]š ^C+š[^aeiout]
    ${FOR_E_GRAVE}`),
  romanian: latin('ăâîşţ', '[kqwy] ă[aeo] [âî][aeo] â$ ^C+$'),
  turkish: language('a-zçğıöşüâîû', '[qwx] (?<!V)ğ Vı ıV ^C+$', 'aeıioöuüâîû'),
  lithuanian: latin('ąčęėįšųūž', `${WESTERN} [wx] mm nn [aeouy][ėęųį] iė [ąęėųū]V č(?![iekėęy]) .į. ų. ę(?!s|$)
    ą(?![sžš]|$) [it]ą$ tį$ ^C+[ąę]$(?<!^[tkj]ą)`),
  latvian: latin('āčēģīķļņšūž', `${WESTERN} [wxy] ch ou [āēīū]V [aeou][āēīū] [ķģ](?![eiēī]) [^aeiouāēīūšļņr][ķģ]
    Cņ(?!V) ņ$ aļ[sv] č(?!V|k)`),
  vietnamese: latin('àáâăèéêíóôơùúưđ\\u0300\\u0301\\u0303\\u0309\\u0323', '[fjwz] .đ .{9} (^|[b-df-hj-np-tv-x])\\p{M}'),
  russian: cyrillic('а-яё'),
  ukrainian: cyrillic('а-щьюяєіїґ'),
  belarusian: cyrillic('а-зй-шы-яёіў'),
  serbian: cyrillic('а-ик-шђјљњћџѓѕќ', '^[^аеиоур]+$ [^аеиоур]{4}'),
  greek: language('α-ωάέήίόύώϊϋΐΰ', 'ς. σ$ [άέήίόύώΐ].*[άέήίόύώΐ] ΰ (?<![αεουάέό])[ϊϋΐ] C{4} [βγδζθκλμξπτφχψ]$', 'αεηιουωάέήίόύώϊϋΐ'),
  hebrew: language('א-ת', '[ךםןףץ]. .[כמנצ]$'),
  arabic: language('ء-ْپچژکگ', '[ةى][ء-ي] ^[ةىئؤً-ْ] [^الوبفك][إآ] اا [ً-ِْ]{2} [ً-ٍ].{2}'),
  thai: language('ก-๎', '(?<![ก-ฮ])[ัิ-ฺ็] (?<![ก-ฮัิ-ู])[่-์] (?<![ก-ฮ่-๋า])[ะ-ำ] [เ-ไ](?![ก-ฮ]) [ฃฅฦๅฺํ๎] [ก-ฮ]{7} ^[ก-ฮ]+$ ั$'),
} satisfies Record<string, Language>

const ASCII = /^\p{ASCII}*$/u
const WORD_OF_ONE_LETTER = /^[àáåèéíóöøúôį]$/
/** A capital follows a small letter in McDonald, but then both are ASCII. */
const ODD_CASE = /\p{Ll}[^\P{Lu}A-Z]|[^\P{Ll}a-zß]\p{Lu}|\p{Lu}{2}[^\P{Ll}a-zß]|^\p{Lu}[^\P{Lu}A-Z]\p{Ll}/u
/** A word of another script, read as Latin, has an accent on each letter. */
const ALL_ACCENTED = /^[^\P{sc=Latin}a-z]+$/u
/** Greek has an accent on each word of two syllables, unless it is in capitals. */
const UNACCENTED_GREEK = /^(?=[α-ω]+$).*[αεηιουω][^αεηιουω]+[αεηιουω]/

function wordCost(word: string, languages: readonly Language[], isInitial: boolean): number {
  const lower = word.replaceAll('İ', 'i').toLowerCase()
  const letters = lower.replace(/\p{M}/gu, '')
  if (ODD_CASE.test(word) || (letters.length > 2 && ALL_ACCENTED.test(letters))) return ODD
  const possible = languages.filter(({ alphabet }) => alphabet.test(lower))
  if (possible.length === 0) {
    // A name joins two languages far more often than two scripts.
    const isBorrowed = [...lower].every((letter) => languages.some(({ alphabet }) => alphabet.test(letter)))
    return isBorrowed && /[a-z]/.test(lower) ? 2 * UNUSUAL : ODD
  }
  if (word.length === 1) return isInitial || WORD_OF_ONE_LETTER.test(lower) ? USUAL : UNUSUAL
  const isUnusual =
    possible.every(({ rare }) => rare.test(lower)) ||
    ALL_ACCENTED.test(lower) ||
    (word !== word.toUpperCase() && UNACCENTED_GREEK.test(lower))
  return isUnusual ? UNUSUAL : USUAL
}

/** Signs that are not ASCII, where they usually stand. */
const USUAL_SIGNS = new RegExp(
  [
    /…|(?<!\p{L}{2})\u00a0|\u00a0(?!\p{Ll})|(?<!\p{L})[–—]|[–—](?!\p{L})|(?<=\p{L}{2})—(?=\p{L}{2})|(?<=\p{L}{3})–(?=\p{L}{3})/u,
    /(?<!\p{L})[€£¥₪฿₫](?!\p{L})|[€](?!\p{L})/u,
    /(?<!\p{L})[“„‘‚«»¿¡]|[”“’»«®™](?!\p{L})/u,
    /(?<=^[cdjlmnostCDJLMNOST]|[qQ]u|ll|[uU]n|nt)[’´](?=\p{L})|[’´](?=(?:[stdmST]|ll|re|ve)\.?$)/u,
    /(?<!\p{L})[§©•·±×÷№½¼¾¢‰](?!\p{L})/u,
    /(?<=^|\d|^[nN])[°º](?=[CFNSEW]?(?!\p{L}))|(?<=\d|^[MNn]\.?)[ªº]/u,
    /(?<=(?<!\p{L})(?:[cdkm]?m|ft|in|s|r))[²³](?!\p{L})|(?<!\p{L})µ(?=\p{L}{1,3}(?!\p{L}))/u,
    /(?<=\p{sc=Arabic})[،؛؟]|(?<=[א-ת])[׳״]|(?<=l)·(?=l)/u,
  ]
    .map(({ source }) => source)
    .join('|'),
  'gu',
)

/** For a run of text between spaces or separators, in a code page of one byte for each character. */
export function alphabeticCost(text: string, languages: readonly Language[]): number {
  const rest = text.replace(USUAL_SIGNS, ' ')
  // Each sign of ±¾© is usual, but not the three together.
  let cost = /^[^\p{ASCII}\p{L}\p{M}]{2,}$/u.test(text) ? UNUSUAL : USUAL
  for (const { 0: word, index } of rest.matchAll(/[\p{L}\p{M}]+/gu)) {
    if (ASCII.test(word)) continue
    const [before, after] = [rest[index - 1] ?? '', rest[index + word.length] ?? '']
    cost += wordCost(word, languages, after === '.' && word !== word.toLowerCase())
    if (/\d/.test(before + after)) cost += UNUSUAL
  }
  for (const { 0: sign, index } of rest.matchAll(/[^\p{ASCII}\p{L}\p{M}]/gu)) {
    const touchesLetter = /\p{L}/u.test((rest[index - 1] ?? '') + (rest[index + 1] ?? ''))
    cost += touchesLetter && !'’–—\u00a0'.includes(sign) ? ODD : UNUSUAL
  }
  return Math.min(cost, 2 * ODD)
}

/** The same for Chinese, Japanese and Korean, which have no spelling to check, but common characters and rare ones. */
export function ideographicCost(text: string, isCommon: (character: string) => boolean): number {
  let cost = 0
  for (const { 0: run, index } of text.matchAll(/\P{ASCII}+/gu)) {
    const characters = [...run]
    const rare = characters.filter((character) => !isCommon(character)).length
    cost += rare * 2 > characters.length ? ODD : rare * 8 > characters.length ? UNUSUAL : USUAL
    // An accented letter and the one after it read as one character.
    const touchesLetter = /[a-z]/i.test((text[index - 1] ?? '') + (text[index + run.length] ?? ''))
    if (characters.length === 1) cost += UNUSUAL
    if (characters.length <= 2 && touchesLetter) cost += UNUSUAL
  }
  return Math.min(cost, 2 * ODD)
}
