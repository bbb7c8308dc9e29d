// A check cannot be worked out for a type parameter, and the compiler assigns nothing to a type that it cannot work
// out. So a check would refuse every call in a function that is generic over `Collection<Doc>`.
//
// `WhenKnown` has one meaning for known types and another for generic ones. It rests on two rules of the compiler: an
// unresolved conditional type stands for its constraint, and so does the unresolved key of an indexed access.

/** A known type gives `'known'`. A generic one stays unresolved, with the constraint `string`. */
type Resolution<Subject> = [Subject] extends [unknown] ? 'known' : string

type Choice<Resolved> = Resolved extends unknown ? (string extends Resolved ? 'generic' : 'known') : never

/** `Known`, but `Generic` for as long as `Subject` depends on a type parameter. */
export type WhenKnown<Subject, Known, Generic> = { known: Known; generic: Generic }[Choice<Resolution<Subject>>]

/**
 * Accepts nothing. In a union, it lets the compiler infer `Given` from an argument that the other members judge.
 *
 * To compare two collections, the compiler erases the type parameters of their methods. An erased `Given` accepts all,
 * so that the comparison is decided by the documents alone.
 */
export type Capture<Given, Plain = never> = Given & (0 extends 1 & Given ? Plain : never)
