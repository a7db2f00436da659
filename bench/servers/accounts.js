export const CLIENT = ['bench', 'a-secret-of-the-benchmark'];
export const PASSWORD = 'a-password-of-the-benchmark';
export const USERS = Array.from({ length: 64 }, (_, index) => `user${index}`);
